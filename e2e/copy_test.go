package e2e

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func canCopy(t *testing.T) bool { return compat.SetSlotInScripts.In(testbed.Version(t)) }

func needsCopying(t *testing.T) {
	t.Helper()
	testbed.Needs(t, "moves by copying", canCopy(t))
}

// nonAtomic is the method of --atomic never.
func nonAtomic(t *testing.T) string {
	if canCopy(t) {
		return "copy"
	}
	return "migrate"
}

func (p *passage) copy(slots string, flags ...string) *process {
	return p.reshard(slots, append([]string{"--atomic", "never", "--rescue-dir", p.t.TempDir()}, flags...)...)
}

// keepWriting calls write with 0, 1 and so on. stop returns how many calls there were, none of which may fail.
func keepWriting(t *testing.T, write func(ctx context.Context, i int) error) (stop func() int) {
	t.Helper()
	var calls atomic.Int64
	var stopping atomic.Bool
	failure := make(chan error, 1)
	go func() {
		var err error
		for ; err == nil && !stopping.Load(); calls.Add(1) {
			err = write(context.WithoutCancel(t.Context()), int(calls.Load()))
		}
		failure <- err
	}()
	stop = sync.OnceValue(func() int {
		stopping.Store(true)
		if err := <-failure; err != nil {
			t.Error(err)
		}
		return int(calls.Load())
	})
	t.Cleanup(func() { stop() })
	awaitTrue(t, "the client has begun", func() bool { return calls.Load() > 10 || len(failure) > 0 })
	return stop
}

// patientClient follows any number of redirects, which a busy machine can call for.
func patientClient(t *testing.T, c *testbed.Cluster) *redis.ClusterClient {
	client := redis.NewClusterClient(&redis.ClusterOptions{Addrs: testbed.Addrs(c.Masters...), MaxRedirects: 1000, ReadTimeout: testbed.MaxWait})
	t.Cleanup(func() { testbed.Must(t, client.Close()) })
	return client
}

// Guarantee: a key that a replica had before a move survives a crash of the target.
func TestATargetThatDiesAheadOfItsReplicaLosesNoOldKey(t *testing.T) {
	t.Parallel()
	needsCopying(t)
	a, p := arenaPassage(t)
	for slot := range 40 {
		p.LoadNamed(testbed.KeyIn(cluster.Slot(slot), ""), 100, 1000)
	}
	p.want = p.Contents()
	a.catchUp(p.source)
	a.stopReplication(p.target)
	r := p.copy("0-39").background()
	awaitTrue(t, "the replica is 1 MB behind", func() bool { return numberIn(p.target, "master_repl_offset") > 1<<20 })
	a.crashAhead(p.target)
	r.wait().ok()
	p.want.Expect(t, p.Contents())
}

// Guarantee: what clients delete after a failover of the source stays deleted.
func TestKeysThatAreDeletedOnAPromotedSourceStayDeleted(t *testing.T) {
	t.Parallel()
	needsCopying(t)
	a, p := arenaPassage(t)
	p.LoadNamed(testbed.KeyIn(0, ""), 100_000, 10)
	a.catchUp(p.source)
	held := make(chan struct{})
	release := sync.OnceFunc(func() { close(held) })
	t.Cleanup(release)
	var arrived atomic.Int64
	p.set(func(at *testbed.Server, command []string) testbed.Verdict {
		if at == p.target && hasWords(command[:1], "EVAL") || hasWords(command[:1], "RESTORE-ASKING") {
			arrived.Add(int64(len(command) / 4)) // each key takes four words
		}
		if arrived.Load() > 50_000 && (hasWords(command[:1], "EVAL") || hasWords(command[:1], "MIGRATE")) {
			<-held
		}
		return testbed.Pass
	})
	r := p.copy("0", "--connect-timeout", "60", "--timeout", "60000", "--json").background()
	awaitTrue(t, "half of the slot has been sent", func() bool { return arrived.Load() > 50_000 })
	a.failOver(p.source)
	for first := 0; first < 100_000; first += 2000 {
		command := []any{"DEL"}
		for i := range 1000 {
			command = append(command, testbed.KeyIn(0, strconv.Itoa(first+i)))
		}
		a.partner(p.source).Must(command...)
	}
	release()
	ended := r.wait()
	wantCount(t, "keys", int64(len(p.Contents())), 50_000)
	expectMethod(t, ended, "copy")
}

// Guarantee: after kill -9 at any step, and any writes, the next run leaves every key right and
// nothing else. Before the marker, another tool's repair corrupts nothing either.
func TestAKilledCopyLeavesNothingThatComesBack(t *testing.T) {
	t.Parallel()
	needsCopying(t)
	steps := copyProtocol(testbed.Version(t))
	for i, s := range steps {
		t.Run(s.name, func(t *testing.T) {
			t.Parallel()
			p := newPassage(t, testbed.Layout{Masters: 2, Replicas: 1}, 0)
			for slot := range 10 {
				p.LoadNamed(testbed.KeyIn(cluster.Slot(slot), ""), 20, 10)
			}
			p.want = p.Contents()
			r, trap := p.holdAt(s, 1, p.copy("0-9"))
			r.kill()
			trap.release(testbed.CutAfter)
			awaitUnlocked(t, p.Cluster)

			client := patientClient(t, p.Cluster)
			for slot := range 10 {
				gone, changed, like := testbed.KeyIn(cluster.Slot(slot), "0"), testbed.KeyIn(cluster.Slot(slot), "1"), testbed.KeyIn(cluster.Slot(slot), "2")
				testbed.Must(t, errors.Join(client.Del(t.Context(), gone).Err(), client.Set(t.Context(), changed, client.Get(t.Context(), like).Val(), 0).Err()))
				delete(p.want, gone)
				p.want[changed] = p.want[like]
			}
			if i < slices.IndexFunc(steps, func(s step) bool { return s.name == stepMark.name }) {
				redisCLI(t, "--cluster", "fix", p.Addr(), "--cluster-yes").run().ok()
				rcm(t, "check", p.Addr()).exits(1).says("leftover-copies").omits("stray-keys")
			}
			if i%2 == 0 {
				rcm(t, "fix", p.Addr(), "--yes").ok()
				p.expectWhole()
			}
			p.copy("0-9").run().ok()
			p.expectWhole()
			rcm(t, "check", p.Addr(), "--search-multiple-owners").ok()
		})
	}
}

func TestNoListingOrCopyHasATokenOrAStaleKey(t *testing.T) {
	t.Parallel()
	needsCopying(t)
	p := newPassage(t, testbed.Layout{Masters: 2}, 5000)
	r, trap := p.holdAt(stepPause, 1, p.copy("0-99"))
	r.kill()
	trap.release(testbed.CutBefore)
	awaitUnlocked(t, p.Cluster)

	wantCount(t, "names", int64(strings.Count(rcm(t, "keys", p.Addr()).ok().stdout, "\n")), 5000)
	dir, copied, restored := t.TempDir(), testbed.NewCluster(t, testbed.Layout{Masters: 1}), testbed.NewCluster(t, testbed.Layout{Masters: 1})
	rcm(t, "import", copied.Addr(), "--from", p.Addr(), "--verify").ok()
	p.want.Expect(t, copied.Contents())
	rcm(t, "backup", p.Addr(), dir).ok()
	rcm(t, "restore", restored.Addr(), dir, "--server", testbed.Binary(t)).ok()
	p.want.Expect(t, restored.Contents())
}

// Guarantee: if both ends have taken writes, rcm joins them only with consent, and keeps both copies.
func TestASourceThatFailsOverRightAfterTheSwitch(t *testing.T) {
	t.Parallel()
	needsCopying(t)
	for _, mender := range []string{"reshard", "fix"} {
		for _, written := range []bool{false, true} {
			t.Run(fmt.Sprint(mender, " ", written), func(t *testing.T) {
				t.Parallel()
				a, p := arenaPassage(t)
				p.LoadNamed(testbed.KeyIn(0, ""), 20, 10)
				p.want = p.Contents()
				r, trap := p.holdAt(stepBeforeClaim, 1, p.copy("0-9"))
				r.kill()
				trap.release(testbed.CutBefore)
				awaitUnlocked(t, p.Cluster)
				a.failOver(p.source)
				awaitTrue(t, "the target has heard of the failover", func() bool { return p.target.View().Member(p.source.ID).MasterID != "" })
				mend := func(flags ...string) result {
					if flags = append(flags, "--json"); mender == "fix" {
						return rcm(t, append([]string{"fix", p.Addr(), "--yes", "--rescue-dir", t.TempDir()}, flags...)...)
					}
					return p.copy("0-9", flags...).run()
				}
				if !written {
					mend().ok()
					p.expectWhole()
					return
				}
				key, like := testbed.KeyIn(0, "1"), testbed.KeyIn(0, "2")
				a.partner(p.source).Must("SET", key, testbed.Value(2, 10))
				p.want[key] = p.want[like]
				mend().refuses("split-slots", "--allow-data-loss")
				mend("--allow-data-loss").ok().says("are saved in")
				p.expectWhole()
			})
		}
	}
}

// Guarantee: a target that hangs does not take slots, and with them a higher epoch, when it wakes.
func TestAClaimThatArrivesAfterTheNodeTimeoutDoesNothing(t *testing.T) {
	t.Parallel()
	needsCopying(t)
	_, p := arenaPassage(t)
	p.LoadNamed(testbed.KeyIn(0, ""), 20, 10)
	p.want = p.Contents()
	r, trap := p.holdAt(stepBeforeClaim, 1, p.copy("0-9", "--connect-timeout", "60"))
	held := p.target.Time(t.Context()).Val()
	awaitTrue(t, "the node timeout has passed", func() bool { return p.target.Time(t.Context()).Val().Sub(held) > time.Second })
	trap.release(testbed.Pass)
	r.wait().ok()
	expectEqual(t, p.target.InfoMap(t.Context(), "errorstats").Item("Errorstats", "errorstat_LAPSED"), "count=1")
	p.expectWhole()
}

func TestACopyKeepsGroupsTTLsAndBlockedClients(t *testing.T) {
	t.Parallel()
	needsCopying(t)
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Replicas: 1})
	ctx, client, source, target := t.Context(), patientClient(t, c), c.Masters[0], c.Masters[1]
	testbed.LoadEveryType(t, client)
	c.LoadNamed(testbed.KeyIn(1, ""), 20_000, 10)
	hasFieldTTLs, hash, big := compat.HashFieldTTLs.In(testbed.Version(t)), testbed.KeyIn(1, "hash"), testbed.KeyIn(2, "big")
	source.Must("EVAL", "for i = 1, 50000 do redis.call('HSET', KEYS[1], i, i) end", 1, big)
	source.Must("EXPIRE", big, 9000)
	if source.Must("HSET", hash, "a", 1, "b", 2); hasFieldTTLs {
		source.Must("HEXPIRE", hash, 9000, "FIELDS", 1, "a")
		source.Must("HEXPIRE", big, 9000, "FIELDS", 1, "7")
	}
	want := c.Contents()

	stream, counter, queue := testbed.KeyIn(1, "stream"), testbed.KeyIn(1, "counter"), testbed.KeyIn(1, "queue")
	source.Must("EVAL", "for i = 1, 3000 do redis.call('XADD', KEYS[1], i .. '-0', 'n', i) end", 1, stream)
	source.Must("XGROUP", "CREATE", stream, "group", 0)
	// Nothing reports these changes of the stream.
	delivered := 0
	stopReading := keepWriting(t, func(ctx context.Context, _ int) error {
		time.Sleep(time.Millisecond)
		read, err := client.XReadGroup(ctx, &redis.XReadGroupArgs{Group: "group", Consumer: "c", Streams: []string{stream, ">"}, Count: 1, Block: -1}).Result()
		if errors.Is(err, redis.Nil) {
			return nil
		}
		if delivered++; err == nil && read[0].Messages[0].ID != fmt.Sprint(delivered, "-0") {
			return fmt.Errorf("delivery %d is %v", delivered, read)
		}
		return err
	})
	stopCounting := keepWriting(t, func(ctx context.Context, i int) error {
		return errors.Join(client.Incr(ctx, counter).Err(), client.Set(ctx, testbed.KeyIn(1, fmt.Sprint("brief", i)), 1, 2*time.Millisecond).Err())
	})
	popped := make(chan *redis.StringSliceCmd)
	go func() { popped <- client.BLPop(ctx, testbed.MaxWait, queue) }()
	awaitTrue(t, "a client is blocked", func() bool { return numberIn(source, "blocked_clients") > 0 })

	expectMethod(t, rcm(t, "reshard", c.Addr(), "--to", target.Addr(), "--slot-range", "0-8000", "--atomic", "never", "--yes", "--json"), "copy")
	stopReading()
	counted := stopCounting()
	expectEqual(t, target.Must("GETDEL", counter), strconv.Itoa(counted))
	wantCount(t, "pending entries", client.XPending(ctx, stream, "group").Val().Count, int64(delivered))
	target.Must("RPUSH", queue, "job")
	expectEqual(t, fmt.Sprint((<-popped).Val()), "["+queue+" job]")
	for _, field := range map[bool][][2]string{true: {{hash, "a"}, {big, "7"}}}[hasFieldTTLs] {
		if left := client.HTTL(ctx, field[0], field[1]).Val(); left[0] < 8000 {
			t.Errorf("the field %s has the TTL %v", field, left)
		}
	}
	target.Must("DEL", stream)
	testbed.Eventually(t, func() error {
		got, err := testbed.ReadContents(c.Masters...)
		return errors.Join(err, want.Compare(got))
	})
}

func TestACopyStartsAgainAfterAFlushOrAWriteThatSlipsIn(t *testing.T) {
	t.Parallel()
	needsCopying(t)
	p := newPassage(t, testbed.Layout{Masters: 2}, 5000)
	key := testbed.KeyIn(0, "late")
	r, trap := p.holdAt(stepUnpause, 1, p.copy("0-9", "--json"))
	p.source.Must("CLIENT", "UNPAUSE")
	p.source.Must("SET", key, "value")
	trap.release(testbed.Pass)
	expectMethod(t, r.wait(), "copy")
	expectEqual(t, p.target.Must("GET", key), "value")

	for i, at := range []step{stepPause, stepUnpause} {
		p.LoadNamed(testbed.KeyIn(cluster.Slot(10+i), ""), 20, 10)
		r, trap = p.holdAt(at, 1, p.copy(strconv.Itoa(10+i)))
		p.source.Must("CLIENT", "UNPAUSE")
		p.source.Must("FLUSHALL")
		trap.release(testbed.Pass)
		r.wait().ok()
		wantCount(t, "keys", numberOfKeysIn(t, p.target, strconv.Itoa(10+i)), 0)
	}
}

func TestCtrlCDiscardsTheCopiesOfAWindow(t *testing.T) {
	t.Parallel()
	needsCopying(t)
	p := newPassage(t, testbed.Layout{Masters: 1, Empty: 1}, 0)
	p.LoadNamed(testbed.KeyIn(0, ""), 5000, 100)
	p.want = p.Contents()
	r := p.copy("0", "--rate", "20KB").background()
	awaitTrue(t, "some keys have been copied", func() bool { return p.target.DBSize(t.Context()).Val() > 10 })
	r.signal(os.Interrupt)
	r.wait().exits(130).says("no slot is open")
	expectEqual(t, p.target.Must("DBSIZE"), "0")
	p.expectWhole()
}

func TestThePlanSaysWhyARouteIsNotCopied(t *testing.T) {
	t.Parallel()
	needsCopying(t)
	p := newPassage(t, testbed.Layout{Masters: 2}, 5000)
	expectPlan := func(method, reason string, flags ...string) {
		t.Helper()
		moves := decode[movePlan, ignored](p.copy("0-9", append(flags, "--dry-run", "--json")...).run().ok()).Plan.Moves
		if moves[0].Method != method || !strings.Contains(moves[0].Reason, reason) {
			t.Errorf("got %+v, want %s for the reason %q", moves, method, reason)
		}
		p.copy("0-9", append(flags, "--dry-run")...).run().ok().says(reason)
	}
	expectPlan("copy", "")
	expectPlan("migrate", "", "--migrate")
	for _, denied := range []string{"eval", "dump", "subscribe"} {
		p.source.Must("ACL", "SETUSER", "narrow", "on", ">secret", "~*", "&*", "+@all", "-"+denied)
		p.target.Must("ACL", "SETUSER", "narrow", "on", ">secret", "~*", "&*", "+@all")
		expectPlan("migrate", "NOPERM", "--user", "narrow", "-a", "secret")
	}
	p.source.Must("CONFIG", "SET", "maxmemory", numberIn(p.source, "used_memory")+400_000)
	expectPlan("migrate", "too little memory")
	p.source.Must("CONFIG", "SET", "maxmemory", 0)
	p.source.Proxy.SetRoundTrip(30 * time.Millisecond)
	expectPlan("migrate", "too far")
	p.source.Proxy.SetRoundTrip(0)

	p.LoadNamed(testbed.KeyIn(3, ""), 30_000, 1)
	p.copy("0-9", "--dry-run").run().ok().says("serves no client", "slot 3, with 30,0")
	p.reshard("0-9", "--migrate", "--atomic", "always").run().exits(2).says("--migrate")
}

func TestABigKeyThatNeverRestsIsDumpedOrElseGoesByMigrate(t *testing.T) {
	t.Parallel()
	needsCopying(t)
	for method, fields := range map[string]int{"copy": 80_000, "mixed": 300_000} {
		t.Run(method, func(t *testing.T) {
			t.Parallel()
			p := newPassage(t, testbed.Layout{Masters: 2}, 1000)
			big := testbed.KeyIn(5, "big")
			p.source.Must("EVAL", "for i = 1, ARGV[1] do redis.call('HSET', KEYS[1], i, i) end", 1, big, fields)
			client := patientClient(t, p.Cluster)
			stop := keepWriting(t, func(ctx context.Context, _ int) error {
				time.Sleep(time.Millisecond)
				return client.HIncrBy(ctx, big, "count", 1).Err()
			})
			r := p.copy("0-9", "--json").run()
			if expectMethod(t, r, method); method == "mixed" {
				r.says("keeps changing", "going on with MIGRATE")
			}
			calls := stop()
			expectEqual(t, p.target.Must("HGET", big, "count"), strconv.Itoa(calls))
			expectEqual(t, p.target.Must("HLEN", big), strconv.Itoa(fields+1))
			wantCount(t, "keys", p.Keys(), 1001)
		})
	}
}

// Guarantee: a server that drops transactions from its AOF is sent none.
func TestMovedKeysOutliveARestartWhereTheDefaultUserMayNotWrite(t *testing.T) {
	t.Parallel()
	a := newArenaWith(t, setup{aof: true, acl: true})
	a.Load(1000, 10)
	r := a.command("reshard", a.Addr(), "--to", a.Masters[1].Addr(), "--slot-range", "0-999", "--atomic", "never", "--yes").run().ok()
	if compat.AOFNeedsDefaultUser.In(testbed.Version(t)) {
		r.says("by MIGRATE", "default user")
	}
	a.expectDurable(a.Cluster, 1)
}

func TestAPartIsNotCopiedUntrackedIfTheSourceRefusesTracking(t *testing.T) {
	t.Parallel()
	needsCopying(t)
	p := newPassage(t, testbed.Layout{Masters: 2}, 0)
	for slot := range cluster.Slot(3) {
		p.LoadNamed(testbed.KeyIn(slot, ""), 8000, 1)
	}
	var tracks atomic.Int64
	var changed atomic.Bool
	key := testbed.KeyIn(1, "0")
	p.set(func(at *testbed.Server, command []string) testbed.Verdict {
		switch {
		case hasWords(command, "TRACKING", "BCAST") && tracks.Add(1) == 2:
			command[2] = "refused"
			return testbed.Altered
		case at == p.source && hasWords(command, "TIME") && tracks.Load() >= 2:
			// It is redirected once the slot has moved.
			changed.CompareAndSwap(false, p.source.SetXX(t.Context(), key, "changed", 0).Val())
		}
		return testbed.Pass
	})
	expectMethod(t, p.copy("0-2", "--json").run(), "copy")
	if !changed.Load() {
		t.Fatalf("the source took no write after the refusal, in %d parts", tracks.Load())
	}
	expectEqual(t, p.target.Must("GET", key), "changed")
}

func TestTokensInAnOldFileAreNoMove(t *testing.T) {
	t.Parallel()
	needsCopying(t)
	p := newPassage(t, testbed.Layout{Masters: 2}, 0)
	p.LoadNamed(testbed.KeyIn(0, ""), 20, 10)
	r, trap := p.holdAt(stepPause, 1, p.copy("0"))
	p.source.Must("SAVE")
	trap.release(testbed.Pass)
	r.wait().ok()
	p.target.Must("FLUSHALL")
	p.source.Restart()
	testbed.Settle(t, p.Members()...)
	if p.source.View().Open().IsZero() { // from Redis 8.6, it deletes the keys
		return
	}
	p.copy("1").run().exits(1).says("no sign of a move")
	expectEqual(t, fix(t, p.Addr(), "--rescue-strays").actions(), "rescue")
	wantCount(t, "keys", p.Keys(), 0)
}

func TestStaleCopiesGoEvenIfTheTargetHasLostAToken(t *testing.T) {
	t.Parallel()
	needsCopying(t)
	p := newPassage(t, testbed.Layout{Masters: 2}, 20_000)
	r, trap := p.holdAt(stepPause, 1, p.copy("0-9"))
	r.kill()
	trap.release(testbed.CutBefore)
	awaitUnlocked(t, p.Cluster)
	_, err := p.target.Pipelined(t.Context(), func(pipe redis.Pipeliner) error {
		pipe.Do(t.Context(), "CLUSTER", "SETSLOT", 3, "IMPORTING", string(p.source.ID))
		pipe.Do(t.Context(), "ASKING")
		pipe.Del(t.Context(), testbed.KeyIn(3, "rcm:move"))
		return pipe.Do(t.Context(), "CLUSTER", "SETSLOT", 3, "STABLE").Err()
	})
	testbed.Must(t, err)
	expectEqual(t, fix(t, p.Addr()).actions(), "discard")
	p.expectWhole()
}

func TestLargeStringsAfterSmallOnesDoNotFillTheSource(t *testing.T) {
	t.Parallel()
	needsCopying(t)
	p := newPassage(t, testbed.Layout{Masters: 2}, 0)
	p.LoadNamed(testbed.KeyIn(0, ""), 1000, 10)
	p.LoadNamed(testbed.KeyIn(1, ""), 100, 300_000)
	p.LoadNamed(testbed.KeyIn(9, ""), 100_000, 1) // so that the average key is small
	var most atomic.Int64
	p.set(stepRead.of(ends{p.source, p.target}, func(command []string) testbed.Verdict {
		if cluster.KeySlot(command[1]) == 1 {
			most.Store(max(most.Load(), int64(len(command)-1)))
		}
		return testbed.Pass
	}))
	p.copy("0-1").run().ok()
	if most.Load() == 0 || most.Load() > 4 {
		t.Errorf("one MGET asked for %d large strings", most.Load())
	}
	wantCount(t, "keys", numberOfKeysIn(t, p.target, "0-1"), 1100)
}
