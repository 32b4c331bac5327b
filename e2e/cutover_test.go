package e2e

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const increment = "return redis.call('INCR', KEYS[1])"

func takesWrites(t *testing.T, s *testbed.Server) bool {
	t.Helper()
	plain, script := s.Del(t.Context(), "probe").Err(), s.Eval(t.Context(), "return redis.call('DEL', KEYS[1])", []string{"probe"}).Err()
	if (plain == nil) != (script == nil) {
		t.Fatalf("a write gets %v, and a script's gets %v", plain, script)
	}
	return plain == nil
}

func (c receiver) wantCounter(t *testing.T, want int64) {
	t.Helper()
	got, _ := c.Owner(cluster.KeySlot("counter")).Get(t.Context(), "counter").Int64()
	wantCount(t, "acknowledged writes on the target", got, want)
}

// atCommand returns the flag that routes rcm to a server through a proxy, which calls act before
// it passes on a command that begins with the words.
func atCommand(t *testing.T, server *testbed.Server, words string, act func() testbed.Verdict) string {
	t.Helper()
	proxy := testbed.NewProxy(t, server.Address)
	proxy.SetJudge(func(command []string) testbed.Verdict {
		if strings.HasPrefix(strings.Join(command, " "), words) {
			return act()
		}
		return testbed.Pass
	})
	return "--address-map=" + server.Addr() + "=" + proxy.Address.String()
}

const (
	pausing = "CLIENT PAUSE 2"
	closing = "CONFIG SET min-replicas-to-write 1000"
)

func TestCutover(t *testing.T) {
	t.Parallel()
	c := newReceiver(t, testbed.Spec{})

	c.run(t, "closes the source, which a second run only compares", func(t *testing.T) {
		from := standalone(t, "min-replicas-max-lag 0", "min-replicas-to-write 2")
		testbed.LoadEveryType(t, from.Client)
		settings := func() string {
			return fmt.Sprint(from.ConfigGet(t.Context(), "min-replicas-*").Val(), from.Must("ACL", "LIST"))
		}
		before, stop := settings(), repeat(t, from, "EVAL", increment, 1, "counter")
		args := []string{"--from", from.Addr(), "--cutover", "--yes"}
		c.importing(t, append(args, "--dry-run")...).run().ok().says(`"max_pause_ms": 2000`)
		done := c.following(t, args...).wait().ok().wantEqual().followed()
		if done.Pause <= 0 || takesWrites(t, from) {
			t.Fatalf("the source is open after %+v", done)
		}
		c.wantCounter(t, stop())
		from.Contents().Expect(t, c.Contents())

		wantCount(t, "copied again", transferred(c.importing(t, args...).run().ok().wantEqual()).Copied, 0)
		c.Client().Set(t.Context(), "counter", 0, 0)
		c.importing(t, args...).run().exits(1).says("would undo their writes")
		c.wantCounter(t, 0)

		newProcess(t, "sh", "-ec", strings.Join(done.Reopen, "\n")).run().ok()
		if after := settings(); after != before || !takesWrites(t, from) {
			t.Fatalf("the reopened source has %s, want %s", after, before)
		}
	})

	c.run(t, "a consumer group's last read, which no feed reports", func(t *testing.T) {
		from := standalone(t)
		loadAwkwardValues(t, from)
		read := atCommand(t, from, pausing, func() testbed.Verdict {
			from.Do(t.Context(), "XREADGROUP", "GROUP", "workers", "busy", "COUNT", 1, "STREAMS", "jobs", ">")
			return testbed.Pass
		})
		c.following(t, "--from", from.Addr(), "--cutover", read).wait().ok()
		c.expectCopyOf(t, from)
	})

	c.run(t, "the manual's user has the rights", func(t *testing.T) {
		testbed.Needs(t, "rights for subcommands", testbed.Version(t).AtLeast(7, 0))
		from := testbed.NewCluster(t, testbed.Layout{Masters: 1}).Masters[0]
		loadAwkwardValues(t, from)
		_, rights, _ := strings.Cut(readPage(t, "docs/live-migration.md"), "## Rights on the source")
		newProcess(t, "sh", "-ec", strings.NewReplacer("```sh", "", "```", "", "redis-cli", fmt.Sprint("redis-cli -e -p ", from.Address.Port)).Replace(shellBlocks(rights))).run().ok()
		c.following(t, "--from", "redis://rcm-import:PASSWORD@"+from.Addr(), "--cutover").wait().ok().says("--user rcm-import --askpass").omits("PASSWORD")
		if denials := from.Must("ACL", "LOG"); denials != "[]" {
			t.Errorf("rcm was denied %s", denials)
		}
		c.expectCopyOf(t, from)
	})

	c.run(t, "what another client writes to the cluster is undone only with --replace", func(t *testing.T) {
		from, client := standalone(t), c.Client()
		from.Load(20, 10)
		cutOverAfter := func(keys []string, flags ...string) result {
			c.each("FLUSHALL")
			g := newGate(t, from, "SCAN", 2)
			f := c.following(t, append(flags, "--from", from.Addr(), "--cutover", g.flag)...)
			g.await(t, f.process)
			for _, key := range keys {
				client.Set(t.Context(), key, "theirs", 0)
			}
			g.open()
			return f.wait()
		}
		for _, key := range []string{"key:3", "extra"} {
			cutOverAfter([]string{key}).refuses("target-has-data", "--replace")
			if got := client.Get(t.Context(), key).Val(); got != "theirs" {
				t.Fatalf("%s has become %q", key, got)
			}
		}
		wantCount(t, "repaired", cutOverAfter([]string{"key:3", "extra"}, "--replace").ok().says("another client").followed().Repaired, 2)
		from.Contents().Expect(t, c.Contents())
	})

	c.run(t, "run again after the source has restarted empty, it deletes nothing", func(t *testing.T) {
		from := standalone(t)
		from.Load(1500, 10)
		args := []string{"import", c.Addr(), "--from", from.Addr(), "--cutover"}
		rcm(t, append(args, "--yes")...).ok()
		from.Restart()
		refusesRisk(t, "target-has-data", "--replace", args...)
		atTerminal(t, args...).expect("Type yes to accept").press("y" + keyEnter).wait().exits(1)
		wantCount(t, "keys", c.Keys(), 1500)

		term := atTerminal(t, args...).expect("Type yes to accept").press("yes" + keyEnter).expect("Cut over now?")
		wantCount(t, "keys after a typed yes", c.Keys(), 0)
		term.press("no" + keyEnter).wait().exits(1)
	})

	c.run(t, "what changes without a report is not taken for another client's write", func(t *testing.T) {
		from := standalone(t)
		play(from, "XADD jobs 1-0 n 1", "XGROUP CREATE jobs g $", "HSET session user ada")
		g := newGate(t, from, "SCAN", 2)
		f := c.following(t, "--from", from.Addr(), "--cutover", g.flag)
		g.await(t, f.process)
		awaitTrue(t, "the keys are not copied", func() bool { return c.Keys() == 2 })
		// The same as a consumer that blocks on the source, and a field that has just expired there.
		play(c.holder("jobs"), "XGROUP CREATECONSUMER jobs g waiting")
		if hasFieldTTLs(testbed.Version(t)) {
			play(c.holder("session"), "HSET session token 1", "HEXPIRE session 3600 FIELDS 1 token")
		}
		g.open()
		f.wait().ok().omits("another client")
		from.Contents().Expect(t, c.Contents())
	})

	c.run(t, "it gives up, with the source open", func(t *testing.T) {
		from := standalone(t)
		stop := repeat(t, from, "INCR", "counter")
		defer stop()
		cut := atCommand(t, from, "CLIENT PAUSE 2", func() testbed.Verdict { return testbed.CutAfter })
		c.importing(t, "--from", from.Addr(), "--cutover", "--yes", "--timeout", "3s", cut).run().exits(1).says("no cutover within the --timeout of 3s")
		if !takesWrites(t, from) {
			t.Fatal("the source is closed")
		}
	})

	c.run(t, "no pause is tried that cannot fit", func(t *testing.T) {
		from := standalone(t)
		from.Must("EVAL", "for i = 1, 100000 do redis.call('HSET', 'big', i, ARGV[1]) end", 0, testbed.Value(0, 70))
		from.Must("CONFIG", "RESETSTAT")
		stop := repeat(t, from, "HINCRBY", "big", "n", 1)
		defer stop()
		slow := atCommand(t, from, "DUMP", func() testbed.Verdict {
			from.Do(t.Context(), "BLPOP", "nothing", 0.2)
			return testbed.Pass
		})
		c.following(t, "--from", from.Addr(), "--cutover", "--max-pause", "100ms", slow).await("the pause would take about").kill().omits("Pausing")
	})

	c.run(t, "what cannot be copied prevents it", func(t *testing.T) {
		c.configure(t, "proto-max-bulk-len", "1mb")
		from := standalone(t)
		from.Must("RPUSH", "unfit", testbed.Value(0, 2<<20))
		c.importing(t, "--from", from.Addr(), "--cutover").run().exits(1).says("no cutover", "unfit")
		if !takesWrites(t, from) {
			t.Fatal("the source is closed")
		}
		c.importing(t, "--from", from.Addr(), "--cutover", "--allow-partial").run().ok()
	})

	c.run(t, "at a terminal it follows while it asks", func(t *testing.T) {
		from := standalone(t)
		stop := repeat(t, from, "INCR", "counter")
		args := []string{"import", c.Addr(), "--from", from.Addr(), "--cutover", "--replace"}
		term := atTerminal(t, args...).answer("follow their changes?", "y"+keyEnter).expect("Cut over now?")
		from.Must("SET", "meanwhile", 1)
		testbed.Eventually(t, func() error { return c.Owner(cluster.KeySlot("meanwhile")).Get(t.Context(), "meanwhile").Err() })
		term.press(keyEnter).expect("expect a pause of").expect("Cut over now?").press("no" + keyEnter).wait().exits(1).says("still takes writes")

		term = atTerminal(t, args...).answer("follow their changes?", "y"+keyEnter).expect("Cut over now?").press("yes" + keyEnter)
		for !strings.Contains(term.text(), "Cut over, with a pause of") { // a slow machine may need another attempt
			awaitTrue(t, "rcm neither ends nor asks", func() bool { return strings.Contains(term.text()[term.seen:], "Cut over") })
			if strings.Contains(term.text()[term.seen:], "Cut over now?") {
				term.expect("Cut over now?").press("yes" + keyEnter)
			}
		}
		term.wait().ok().says("CONFIG SET min-replicas-to-write 0")
		c.wantCounter(t, stop())
	})
}

func TestCutoverSurvivesAKillAtEachStep(t *testing.T) {
	t.Parallel()
	c := receiver{testbed.NewCluster(t, testbed.Layout{Masters: 1})}
	for _, step := range []struct {
		words      string
		verdict    testbed.Verdict
		leavesOpen bool
	}{{pausing, testbed.CutAfter, true}, {closing, testbed.CutBefore, true}, {"CLIENT UNPAUSE", testbed.CutBefore, false}} {
		c.run(t, step.words, func(t *testing.T) {
			from := standalone(t)
			stop, reached, killed := repeat(t, from, "INCR", "counter"), make(chan struct{}), make(chan struct{})
			reach := sync.OnceFunc(func() { close(reached) })
			f := c.following(t, "--from", from.Addr(), "--cutover", atCommand(t, from, step.words, func() testbed.Verdict {
				reach()
				<-killed
				return step.verdict
			}))
			gate{reached: reached}.await(t, f.process)
			// On a slow machine, an attempt may have run out of time before it closed the source.
			open := step.leavesOpen || from.ConfigGet(t.Context(), "min-replicas-to-write").Val()["min-replicas-to-write"] == "0"
			f.kill()
			close(killed)
			if takesWrites(t, from) != open { // this waits for the pause to end
				t.Fatalf("want the source open: %t", open)
			}
			c.following(t, "--from", from.Addr(), "--cutover", "--replace").wait().ok().wantEqual()
			c.wantCounter(t, stop())
		})
	}
}

func TestCutoverGoesOnFollowingIfItFails(t *testing.T) {
	t.Parallel()
	c := receiver{testbed.NewCluster(t, testbed.Layout{Masters: 1, Replicas: 1})}

	c.run(t, "the target's replica lags beyond a Sentinel's patience", func(t *testing.T) {
		from := standalone(t)
		replicaOf(t, from)
		sentinel := startSentinel(t, from)
		sentinel.Must("SENTINEL", "SET", "cache", "down-after-milliseconds", 5000)
		c.importing(t, "--from", fmt.Sprintf("redis-sentinel://%s/cache", sentinel), "--cutover", "--max-pause", "1m", "--dry-run").run().ok().says(`"max_pause_ms": 2500`)

		stop := repeat(t, from, "INCR", "counter")
		stall := sync.OnceFunc(func() {
			c.Replicas[0].Do(t.Context(), "CLIENT", "PAUSE", 600_000, "WRITE")
			from.Incr(t.Context(), "last")
		})
		// rcm is not told of the Sentinel.
		f := c.following(t, "--from", from.Addr(), "--cutover", "--max-pause", "1m", atCommand(t, from, "CLIENT PAUSE 2500", func() testbed.Verdict {
			stall()
			return testbed.Pass
		})).await("did not fit in a pause of 2.5s")
		if !takesWrites(t, from) {
			t.Fatal("the source is closed")
		}
		c.Replicas[0].Must("CLIENT", "UNPAUSE")
		f.wait().ok().wantEqual()
		wantCount(t, "keys on the replica", c.Replicas[0].DBSize(t.Context()).Val(), 2)
		c.wantCounter(t, stop())
		if strings.Contains(sentinel.Log(), "+sdown master") {
			t.Errorf("the Sentinel was provoked:\n%s", sentinel.Log())
		}
	})

	c.run(t, "Sentinels replace the master, which a big key must not make them do", func(t *testing.T) {
		from := standalone(t)
		replicaOf(t, from)
		sentinel := startSentinel(t, from)
		sentinel.Must("SENTINEL", "SET", "cache", "down-after-milliseconds", 4000)
		from.Must("SETRANGE", "big", 41<<20, "x")
		failOver := sync.OnceFunc(func() {
			testbed.Eventually(t, func() error { return sentinel.Do(t.Context(), "SENTINEL", "FAILOVER", "cache").Err() })
		})
		f := c.following(t, "--from", from.Addr(), "--cutover", atCommand(t, from, pausing, func() testbed.Verdict {
			failOver()
			return testbed.Pass
		}))
		f.wait().exits(1).says(fmt.Sprintf("redis-sentinel://%s/cache", sentinel))
		if dumps := from.Field("cmdstat_dump"); dumps != "" {
			t.Errorf("the key was dumped: %s", dumps)
		}
	})

	c.run(t, "somebody ends the pause", func(t *testing.T) {
		from := standalone(t)
		var attempts atomic.Int64
		f := c.following(t, "--from", from.Addr(), "--cutover", atCommand(t, from, closing, func() testbed.Verdict {
			if attempts.Add(1) == 1 {
				from.Do(t.Context(), "CLIENT", "UNPAUSE")
				from.Incr(t.Context(), "counter")
			}
			return testbed.Pass
		}))
		if f.wait().ok().says("no cutover").wantEqual(); attempts.Load() < 2 {
			t.Error("the first attempt has succeeded")
		}
		c.wantCounter(t, 1)
	})
}

func TestCutoverWaitsForTheOperatorWhereItIsDenied(t *testing.T) {
	t.Parallel()
	c, from := receiver{testbed.NewCluster(t, testbed.Layout{Masters: 1})}, standalone(t, `rename-command CONFIG ""`)
	// Keys that go on expiring are no writes.
	from.Must("EVAL", "for i = 1, 1000 do redis.call('SET', 'brief:' .. i, 1, 'PX', 100 * i) end", 0)
	stop := repeat(t, from, "INCR", "counter")
	c.importing(t, "--from", from.Addr(), "--cutover", "--yes").run().refuses("source-stays-open", "--writers-stopped")
	wantCount(t, "keys", c.Keys(), 0)
	f := c.following(t, "--from", from.Addr(), "--cutover", "--writers-stopped").await("has had no write for")
	from.Must("SET", "after the claim", 1)
	acknowledged := stop()
	if done := f.wait().ok().wantEqual().followed(); len(done.Reopen) > 0 || !slices.Contains(c.Masters[0].Client.Keys(t.Context(), "a*").Val(), "after the claim") {
		t.Fatalf("got %+v", done)
	}
	c.wantCounter(t, acknowledged)
}

func TestCutoverClosesTheReplicas(t *testing.T) {
	t.Parallel()
	c := receiver{testbed.NewCluster(t, testbed.Layout{Masters: 1})}
	reopen := func(t *testing.T, r result) {
		t.Helper()
		newProcess(t, "sh", "-ec", strings.Join(r.followed().Reopen, "\n")).run().ok()
	}

	c.run(t, "of a server, and theirs", func(t *testing.T) {
		from := standalone(t)
		from.Load(10, 10)
		first := replicaOf(t, from)
		second := replicaOf(t, first)
		first.Must("CONFIG", "SET", "replica-read-only", "no")
		args := []string{"--from", from.Addr(), "--cutover"}
		if c.importing(t, args...).run().ok(); first.Set(t.Context(), "probe", 1, 0).Err() == nil {
			t.Error("a writable replica stays so")
		}
		second.Must("CONFIG", "SET", "min-replicas-to-write", 0) // as a kill could have left it
		done := c.importing(t, args...).run().ok()
		for _, replica := range []*testbed.Server{second, first} {
			if replica.Must("REPLICAOF", "NO", "ONE"); takesWrites(t, replica) {
				t.Errorf("%s takes writes once promoted", replica)
			}
		}
		reopen(t, done)
		for _, server := range []*testbed.Server{from, first, second} {
			testbed.Must(t, server.Del(t.Context(), "probe").Err())
		}
	})

	c.run(t, "of a cluster", func(t *testing.T) {
		from := testbed.NewCluster(t, testbed.Layout{Masters: 1, Replicas: 1})
		from.Replicas[0].Kill()
		c.importing(t, "--from", from.Addr(), "--cutover").run().refuses("replica-stays-open", "--allow-data-loss")
		from.Replicas[0].Restart()
		testbed.Settle(t, from.Members()...)
		done := c.importing(t, "--from", from.Addr(), "--cutover").run().ok()
		if takeOver(t, from); takesWrites(t, from.Replicas[0]) {
			t.Error("the source takes writes after a failover")
		}
		if reopen(t, done); !takesWrites(t, from.Replicas[0]) {
			t.Error("the source stays closed")
		}
	})

	c.run(t, "or refuses", func(t *testing.T) {
		from, unrelated := standalone(t), standalone(t)
		replica := replicaOf(t, from)
		args := []string{"--from", from.Addr(), "--cutover"}
		c.importing(t, append(args, "--address-map="+replica.Addr()+"="+unrelated.Addr())...).run().refuses("replica-stays-open", "--allow-data-loss")
		replica.Must("ACL", "SETUSER", "default", "-config")
		c.importing(t, args...).run().refuses("replica-stays-open", "--allow-data-loss")
		if !takesWrites(t, from) || !takesWrites(t, unrelated) {
			t.Fatal("a server is closed")
		}
		c.importing(t, append(args, "--allow-data-loss")...).run().ok()
	})
}

func TestCutoverDoesNotHoldOneShardClosedForAnother(t *testing.T) {
	t.Parallel()
	c, from := receiver{testbed.NewCluster(t, testbed.Layout{Masters: 1})}, testbed.NewCluster(t, testbed.Layout{Masters: 2})
	stalled, resumed := make(chan struct{}), make(chan struct{})
	stall, resume := sync.OnceFunc(func() { close(stalled) }), sync.OnceFunc(func() { close(resumed) })
	defer resume()
	healthy := from.Owner(cluster.KeySlot("probe"))
	f := c.following(t, "--from", healthy.Addr(), "--cutover", atCommand(t, from.Masters[1-slices.Index(from.Masters, healthy)], closing, func() testbed.Verdict {
		stall()
		<-resumed
		return testbed.Pass
	}))
	gate{reached: stalled}.await(t, f.process)
	testbed.Eventually(t, func() error { return healthy.Set(t.Context(), "probe", 1, 0).Err() })
	resume()
	f.wait().ok().says("no cutover").wantEqual()
	from.Contents().Expect(t, c.Contents())
}

func TestCutoverWithoutINFOWaitsForConsumers(t *testing.T) {
	t.Parallel()
	c, from := receiver{testbed.NewCluster(t, testbed.Layout{Masters: 1})}, standalone(t, `rename-command CONFIG ""`, `rename-command INFO ""`)
	loadAwkwardValues(t, from)
	stop := repeat(t, from, "XCLAIM", "jobs", "workers", "busy", 0, "7-0")
	term := atTerminal(t, "import", c.Addr(), "--from", from.Addr(), "--cutover", "--allow-eviction").answer("follow their changes?", "y"+keyEnter)
	term.expect("Have they stopped?").press("yes" + keyEnter).expect("still being written to")
	stop()
	term.wait().ok()
	c.expectCopyOf(t, from)
}
