package e2e

import (
	"fmt"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// refuse turns a command into one that the server answers with an error.
func refuse(command []string, text string) testbed.Verdict {
	copy(command, []string{"EVAL", "return redis.error_reply('" + text + "')", "0"})
	return testbed.Altered
}

// Guarantee: a move retries after transient faults, such as a dropped connection or IOERR.
func TestPassingFaultsAreRetried(t *testing.T) {
	t.Parallel()
	p := newPassage(t, testbed.Layout{Masters: 2}, 0)
	steps := []step{stepImporting, stepList, stepMigrating, stepMigrate, stepRestore, stepListAgain, stepClaim, stepRelease}
	refusals := []string{"TRYAGAIN later", "CLUSTERDOWN The cluster is down", "LOADING the dataset", ""}
	for slot := range cluster.Slot(2 * len(steps) * len(refusals)) {
		p.LoadNamed(testbed.KeyIn(slot, ""), 5, 10)
	}
	p.want = p.Contents()
	for i := range len(steps) * len(refusals) {
		s, refusal := steps[i/len(refusals)], refusals[i%len(refusals)]
		var struck atomic.Int64
		// Several times, since a source tries once more by itself before it reports IOERR.
		p.set(s.of(ends{p.source, p.target}, func(command []string) testbed.Verdict {
			switch {
			case struck.Add(1) > 4:
				return testbed.Pass
			case refusal == "":
				return testbed.CutAfter
			}
			return refuse(command, refusal)
		}))
		if r := p.reshard(fmt.Sprint(2*i, "-", 2*i+1)).run(); r.code != 0 || struck.Load() == 0 {
			t.Fatalf("%q struck %d times at %q, and %s", refusal, struck.Load(), s.name, r)
		}
	}
	expectSlots(t, p.Cluster, p.target, "0-63,8192-16383")
	p.expectWhole()
}

// Guarantee: a move retries after CLUSTERDOWN.
func TestAMoveWaitsWhileTheClusterIsDown(t *testing.T) {
	t.Parallel()
	p := newPassage(t, testbed.Layout{Masters: 2}, 10_000)
	r, trap := p.holdMidway(p.reshard("0-99"))
	p.target.Must("CLUSTER", "DELSLOTS", 16383)
	trap.release(testbed.Pass)
	r.awaitWords("the cluster is down")
	p.target.Must("CLUSTER", "ADDSLOTS", 16383)
	r.wait().ok()
	p.expectWhole()
}

// Guarantee: a move retries after LOADING.
func TestAMoveWaitsForANodeThatIsLoading(t *testing.T) {
	t.Parallel()
	testbed.Needs(t, "a way to load slowly", testbed.Version(t).AtLeast(7, 0))
	slowly := []string{"key-load-delay 10000", "loading-process-events-interval-bytes 1024"}
	p := newPassage(t, testbed.Layout{Masters: 2, Spec: testbed.Spec{Config: slowly}}, 20_000)
	r, trap := p.holdMidway(p.reshard("0-99"))
	p.target.Must("SAVE")
	p.target.Reload()
	trap.release(testbed.Pass)
	r.awaitWords("Trying again")
	testbed.Must(t, expectField(p.target, "loading", "1"))
	p.target.Must("CONFIG", "SET", "key-load-delay", 0)
	r.wait().ok()
	p.expectWhole()
}

// Guarantee: after a MIGRATE that was cut off, each slot in which a key may have come back is named.
func TestAKeyDeletedBetweenAnIOERRAndItsResendIsNamed(t *testing.T) {
	t.Parallel()
	p := newPassage(t, testbed.Layout{Masters: 2}, 0)
	key := testbed.KeyIn(0, "deleted")
	p.source.Must("SET", key, "old")

	// The target gets the key, and the source no word of that.
	const resend = 2
	trap := p.trap(t, ends{p.source, p.target}, stepMigrate, resend)
	catch := *p.judge.Load()
	lose := stepRestore.of(ends{p.source, p.target}, func([]string) testbed.Verdict { return testbed.CutAfter })
	p.set(func(at *testbed.Server, command []string) testbed.Verdict {
		return max(lose(at, command), catch(at, command))
	})
	r := p.reshard("0").background()
	trap.await(r)
	p.source.Must("DEL", key)
	trap.release(testbed.Pass)

	r.wait().exits(1).says(phrase.Key(key), "deleted keys may be back in 1 slot (0)", "no slot is open")
	if got := p.target.Must("GET", key); got != "old" {
		t.Errorf("the target holds %s", got)
	}
}

// A source tries once more by itself after a cut, and then reports BUSYKEY or IOERR.
func TestAKeyDeletedRightAfterAFailedMIGRATEIsReported(t *testing.T) {
	t.Parallel()
	for reply, cuts := range map[string]int64{"BUSYKEY": 1, "IOERR": 2} {
		t.Run(reply, func(t *testing.T) {
			t.Parallel()
			p := newPassage(t, testbed.Layout{Masters: 2}, 0)
			key := testbed.KeyIn(0, "deleted")
			p.source.Must("SET", key, "old")

			var restores, listings atomic.Int64
			lose := stepRestore.of(ends{p.source, p.target}, func([]string) testbed.Verdict {
				if restores.Add(1) > cuts {
					return testbed.Pass
				}
				return testbed.CutAfter
			})
			// The script stands for a client that gets its turn between MIGRATE and the listing.
			remove := stepListAgain.of(ends{p.source, p.target}, func(command []string) testbed.Verdict {
				if listings.Add(1) > 1 {
					return testbed.Pass
				}
				copy(command, []string{"EVAL", "redis.call('DEL', KEYS[1]) return {}", "1", key})
				return testbed.Altered
			})
			p.set(func(at *testbed.Server, command []string) testbed.Verdict {
				return max(lose(at, command), remove(at, command))
			})
			p.reshard("0").run().exits(1).says("deleted keys may be back in 1 slot (0)", "no slot is open")
			expectEqual(t, p.target.Must("GET", key), "old")
		})
	}
}

func TestAKeyDeletedAfterItsSourceHungInMIGRATEIsNamed(t *testing.T) {
	t.Parallel()
	p := newPassage(t, testbed.Layout{Masters: 2}, 0)
	key := testbed.KeyIn(0, "deleted")
	p.source.Must("SET", key, "old")

	// rcm gets no reply, and the key is on both nodes.
	r, trap := p.holdAt(stepMigrate, 1, p.reshard("0", "--connect-timeout", "1", "--timeout", "100"))
	p.source.Must("MIGRATE", p.target.Address.Host, p.target.Address.Port, key, 0, 60_000, "COPY")
	p.source.Must("DEL", key)
	r.awaitWords("Trying again")
	trap.release(testbed.CutBefore)
	r.wait().exits(1).says(phrase.Key(key), "deleted keys may be back in 1 slot (0)")
}

func TestKeysAreSentAgainOnlyFromAnOpenSlot(t *testing.T) {
	t.Parallel()
	p := newPassage(t, testbed.Layout{Masters: 2}, 0)
	p.source.Must("SET", testbed.KeyIn(0, ""), "value")
	p.want = p.Contents()

	// The link fails, and the source loses its marker before the key is sent again.
	const resend = 2
	trap := p.trap(t, ends{p.source, p.target}, stepMigrate, resend)
	catch := *p.judge.Load()
	lose := stepRestore.of(ends{p.source, p.target}, func([]string) testbed.Verdict { return testbed.CutBefore })
	p.set(func(at *testbed.Server, command []string) testbed.Verdict {
		return max(lose(at, command), catch(at, command))
	})
	r := p.reshard("0").background()
	trap.await(r)
	p.source.Must("CLUSTER", "SETSLOT", 0, "STABLE")

	var open atomic.Bool
	p.set(func(_ *testbed.Server, command []string) testbed.Verdict {
		if hasWords(command, "MIGRATING") {
			open.Store(true)
		} else if hasWords(command, "MIGRATE", testbed.KeyIn(0, "")) && !open.Load() {
			t.Error("the key left a slot that was closed")
		}
		return testbed.Pass
	})
	trap.release(testbed.CutBefore)
	r.wait().ok()
	p.expectWhole()
}

// Guarantee: if a source sends keys from a slot that it refused to open, the move exits 1 and
// names the slot.
func TestKeysThatLeaveAClosedSlotFailTheRun(t *testing.T) {
	t.Parallel()
	p := newPassage(t, testbed.Layout{Masters: 2}, 0)
	p.source.Must("MSET", testbed.KeyIn(0, "a"), 1, testbed.KeyIn(0, "b"), 2)
	p.source.Must("SET", testbed.KeyIn(1, ""), "value")
	p.want = p.Contents()
	var refused atomic.Bool
	p.set(stepMigrating.of(ends{p.source, p.target}, func(command []string) testbed.Verdict {
		if command[2] == "1" && !refused.Swap(true) {
			return refuse(command, "TRYAGAIN later")
		}
		return testbed.Pass
	}))
	if r := p.reshard("0-1").run(); testbed.Version(t).Valkey { // where the reply is waited for
		r.ok()
	} else {
		r.exits(1).says("had refused to open slot 1", "no slot is open")
	}
	p.expectWhole()
}

// Guarantee: if the source or the target fails over, the move continues with the promoted
// replica.
func TestARebalanceFollowsFailoversOfBothEnds(t *testing.T) {
	t.Parallel()
	a := newArena(t)
	a.Load(10_000, 20)
	want, source, target := a.Contents(), a.Masters[0], a.Masters[2]
	trap := a.trap(t, ends{source, target}, stepMigrate, 10)
	r := command(t, "rebalance", source.Addr(), "--weight", target.Addr()+"=2", "--migrate", "--connect-timeout", "60").background()
	trap.await(r)
	a.failOver(target)
	a.failOver(source)
	trap.release(testbed.Pass)
	r.wait().ok()
	expectCounts(t, []*testbed.Server{a.partner(source), a.Masters[1], a.partner(target)}, 4096, 4096, 8192)
	expectClosed(t, a.Cluster)
	want.Expect(t, a.Contents())
}

// Guarantee: on Redis 8.4 and later, a target's promoted replica keeps its keys in open slots,
// even if an earlier atomic job had those slots.
func TestAFailoverKeepsKeysInSlotsOfAnEarlierAtomicJob(t *testing.T) {
	t.Parallel()
	needsAtomicMigration(t)
	for name, earlier := range map[string]func(*passage){
		"that took them away": func(p *passage) {
			p.reshard("0-99").run().ok()
			rcm(p.t, "reshard", p.Addr(), "--to", p.source.Addr(), "--slot-range", "0-99", "--yes", "--atomic", "always").ok()
		},
		"that failed to bring them": func(p *passage) {
			judgeJobs(p.Cluster, func() testbed.Verdict { return testbed.CutBefore })
			p.reshard("0-99", "--atomic", "always").run().exits(1)
			p.tap = newTap(p.Cluster)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a := newArena(t)
			a.Load(10_000, 20)
			p := &passage{a.Cluster, a.tap, t, a.Masters[0], a.Masters[2], a.Contents()}
			earlier(p)
			r, trap := p.holdMidway(p.reshard("0-99", "--connect-timeout", "60"))
			a.failOver(p.target)
			trap.release(testbed.Pass)
			r.wait().ok()
			p.expectWhole()
		})
	}
}

// Guarantee: a crashed target's slots stay open until it is back or removed. If they closed
// sooner, it could return and win its shard back with old data.
func TestOnValkeyOpenSlotsWaitForATargetThatCrashed(t *testing.T) {
	t.Parallel()
	testbed.Needs(t, "masters that take the slots they were importing", testbed.Version(t).Valkey)
	a := newArena(t)
	a.Load(10_000, 20)
	p := &passage{a.Cluster, a.tap, t, a.Masters[0], a.Masters[2], a.Contents()}
	for _, test := range []struct {
		slots  string
		remedy func(former *testbed.Server)
	}{
		{"0-99", a.rejoin},
		{"100-199", func(former *testbed.Server) { rcm(t, "del-node", a.Addr(), string(former.ID)).ok() }},
	} {
		a.settle()
		p.killMidway(p.reshard(test.slots, waitsLong...))
		former, before := p.target, p.source.Slots()
		a.catchUp(former)
		former.Kill()
		a.awaitPromotion(former)
		p.target = a.partner(former)

		r := p.reshard(test.slots).background()
		r.awaitWords(former.Addr() + " " + awaitsFormerTarget)
		r.kill()
		awaitUnlocked(t, a.Cluster)
		if !p.source.Slots().Equal(before) {
			t.Fatal("the source let slots go")
		}
		test.remedy(former)
		p.reshard(test.slots).run().ok()
		p.expectWhole()
	}
}

// Guarantee: --rate limits the bytes per second of all sources together.
func TestRateLimitsBytesPerSecond(t *testing.T) {
	t.Parallel()
	const rate = 1_000_000
	for _, by := range []string{"--migrate", "--atomic=never", "--atomic=auto"} {
		t.Run(by, func(t *testing.T) {
			t.Parallel()
			p := newPassage(t, testbed.Layout{Masters: 2, Empty: 1}, 3000)
			// The two sources share the rate, and the keys that move are far above the average.
			p.LoadNamed(testbed.KeyIn(0, ""), 100, 10_000)
			p.LoadNamed(testbed.KeyIn(8192, ""), 100, 10_000)
			p.want = p.Contents()
			before, start := numberIn(p.target, "used_memory_dataset"), time.Now()
			rcm(t, "reshard", p.Addr(), "--to", p.target.Addr(), "--slot-range", "0-9,8192-8199", "--rate", strconv.Itoa(rate), "--yes", by).ok()
			// The first tenth of a second's worth goes at once.
			const bytes = 2_000_000
			if took := time.Since(start); numberIn(p.target, "used_memory_dataset")-before < bytes*9/10 || bytes > rate*(took.Seconds()+0.1) {
				t.Errorf("%d bytes moved in %v", numberIn(p.target, "used_memory_dataset")-before, took)
			}
			p.expectWhole()
		})
	}
}
