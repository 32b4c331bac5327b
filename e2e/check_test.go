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

type finding struct {
	Code, Severity, Message, Slots, Mend string
	Details                              []string
	Nodes                                []named
}

// report is the outcome of a check. Its checks can be chained.
type report struct {
	result
	findings []finding
}

func check(t *testing.T, args ...string) report {
	t.Helper()
	r := rcm(t, append([]string{"check", "--json"}, args...)...)
	return report{r, decode[ignored, struct{ Findings []finding }](r).Result.Findings}
}

// awaitFinding checks until the servers have come into a state.
func awaitFinding(t *testing.T, code string, args ...string) (r report) {
	t.Helper()
	testbed.Eventually(t, func() error {
		r = check(t, args...)
		return r.missing(code)
	})
	return r
}

func (r report) codes() []string {
	var codes []string
	for _, f := range r.findings {
		codes = append(codes, f.Code)
	}
	return codes
}

func (r report) missing(code string) error {
	if !slices.Contains(r.codes(), code) {
		return fmt.Errorf("want the finding %s, but %s", code, r.result)
	}
	return nil
}

// finds returns a finding, written "severity code", that is about exactly these nodes.
func (r report) finds(what string, nodes ...*testbed.Server) finding {
	r.t.Helper()
	severity, code, _ := strings.Cut(what, " ")
	testbed.Must(r.t, r.missing(code))
	f := r.findings[slices.Index(r.codes(), code)]
	if f.Severity != severity || f.Mend == "" || strings.Contains(f.Message, "%") || len(f.Nodes) != len(nodes) ||
		slices.ContainsFunc(nodes, func(s *testbed.Server) bool { return !slices.Contains(f.Nodes, nameOf(s)) }) {
		r.t.Fatalf("want %s about %v, got %+v", what, nodes, f)
	}
	return f
}

func (r report) lacks(code string) {
	r.t.Helper()
	if r.missing(code) == nil {
		r.t.Fatalf("want no finding %s, but %s", code, r.result)
	}
}

func TestTheClassicCheckFailsOnAnOwnerThatRefusesWrites(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 1})
	c.Masters[0].Must("CONFIG", "SET", "min-replicas-to-write", 1)
	rcm(t, "--cluster", "check", c.Addr()).exits(1).says("[ERR] refuses-writes")
}

func TestCheckFindsFaultsOfSlotsAndNodes(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 3, Replicas: 1, Spare: 1})
	c.Load(300, 10)
	a, b := c.Masters[0], c.Masters[1]

	healthy := check(t, c.Addr(), "--search-multiple-owners")
	healthy.ok()
	healthy.finds("warning single-host", c.Members()...)
	expectEqual(t, healthy.codes(), []string{"single-host", "split-brain"})
	screen := atTerminal(t, "check", c.Addr()).wait().ok().says("OK: 1 warning in 3 masters and 3 replicas, with 300 keys.")
	if expectFitsTerminal(t, screen); strings.Count(screen.stdout, "\n") > 10 {
		t.Errorf("want a few lines, but %s", screen)
	}
	quiet := rcm(t, "check", c.Addr(), "--quiet").ok()
	expectEqual(t, quiet.stdout+quiet.stderr, "")
	rcm(t, "check", c.Addr(), "--strict", "--quiet").exits(1).says("single-host", "FAILED")

	b.Must("CLUSTER", "SETSLOT", 7, "IMPORTING", string(a.ID))
	a.Must("CLUSTER", "SETSLOT", 7, "MIGRATING", string(b.ID))
	r := check(t, c.Addr())
	r.exits(1)
	open := r.finds("error open-slots", a, b)
	expectEqual(t, []string{open.Slots, open.Mend}, []string{"7", "rcm fix " + c.Addr()})
	rcm(t, "locate", c.Addr(), testbed.KeyIn(7, "")).ok().says("moving to " + b.Addr())
	rcm(t, "--cluster", "check", c.Addr()).exits(1).says("has slots in migrating state 7.", "The following slots are open: 7.")

	pipeline := b.Pipeline()
	pipeline.Do(t.Context(), "ASKING")
	pipeline.Set(t.Context(), testbed.KeyIn(7, "stray"), "value", 0)
	_, err := pipeline.Exec(t.Context())
	testbed.Must(t, err)
	a.Must("CLUSTER", "SETSLOT", 7, "STABLE")
	b.Must("CLUSTER", "SETSLOT", 7, "STABLE")
	check(t, c.Addr()).ok()
	r = check(t, c.Addr(), "--search-multiple-owners")
	r.exits(1)
	slots, classicText := "7", "[WARNING] Slot 7 has 2 owners:"
	if version := testbed.Version(t); !version.Valkey && version.AtLeast(8, 4) { // it names no slot that it does not own
		slots, classicText = "", "holds 1 key in slots that it does not own"
	}
	expectEqual(t, r.finds("error stray-keys", b).Slots, slots)
	rcm(t, "--cluster", "check", c.Addr(), "--cluster-search-multiple-owners").exits(1).says(classicText)

	check(t, c.Addr(), "--address-map", c.Replicas[0].Addr()+"="+c.Spare[0].Addr()).finds("warning stranger", c.Replicas[0])

	a.Must("CLUSTER", "MEET", "127.0.0.1", testbed.Port(t))
	c.Replicas[1].Kill()
	r = check(t, c.Addr())
	r.ok()
	r.finds("warning handshake", a)
	r.finds("warning unreachable-node", c.Replicas[1])
	r.finds("warning no-replica", b)

	a.Must("CLUSTER", "DELSLOTS", 100, 101)
	b.Kill()
	r = check(t, c.Addr())
	r.exits(1)
	expectEqual(t, r.finds("error uncovered-slots").Slots, "100-101")
	expectEqual(t, r.finds("error unreachable-owner", b).Slots, "5461-10922")
	expectFitsTerminal(t, atTerminal(t, "check", c.Addr()).wait().exits(1).says("--fix-with-unreachable-masters"))
	rcm(t, "--cluster", "check", c.Addr()).exits(1).says("[ERR] Not all 16384 slots are covered by nodes.")
	expectEqual(t, decode[ignored, ignored](rcm(t, "check", b.Addr(), "--json").exits(1)).Error.Code, "unreachable")
}

func TestCheckShowsWhoHoldsWhichView(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2})
	// The deaf node has the lower epoch, so its claim changes nobody's mind.
	deaf, owner := c.Masters[0], c.Masters[1]
	deaf.Must("CLUSTER", "FORGET", string(owner.ID))
	deaf.Must("CLUSTER", "ADDSLOTS", 9000)

	r := check(t, owner.Addr())
	r.exits(1).says(
		fmt.Sprintf("as seen by %s: 8192-16383 on %[1]s", owner),
		fmt.Sprintf("as seen by %s: 8192-8999,9001-16383 on nobody; 9000 on %[1]s", deaf))
	testbed.Must(t, r.missing("disagreement"))
	r.finds("warning unknown-peer", deaf)
	expectEqual(t, r.finds("error multiple-owners", deaf, owner).Slots, "9000")
	rcm(t, "--cluster", "check", owner.Addr()).exits(1).says("[ERR] Nodes don't agree about configuration!")
}

func TestCheckFindsALiveNodeThatPeersCallFailed(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 3})
	peers, suspect := c.Masters[:2], c.Masters[2]
	setTimeout := func(milliseconds int) {
		for _, peer := range peers {
			peer.Must("CONFIG", "SET", "cluster-node-timeout", milliseconds)
		}
	}
	suspect.Freeze()
	setTimeout(1000)
	testbed.Eventually(t, func() error {
		for _, peer := range peers {
			if !peer.View().Member(suspect.ID).Flags.Has(cluster.FlagFailed) {
				return fmt.Errorf("%s does not call %s failed", peer, suspect)
			}
		}
		return nil
	})
	setTimeout(600_000) // the flag stays for twice this long
	suspect.Thaw()
	r := awaitFinding(t, "cluster-down", c.Addr())
	r.finds("warning failed-node", suspect)
	r.exits(1)
}

func TestCheckFindsAnAtomicMigration(t *testing.T) {
	t.Parallel()
	version := testbed.Version(t)
	testbed.Needs(t, "atomic migration", version.AtLeast(9, 0) || !version.Valkey && version.AtLeast(8, 4))
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2})
	source, target := c.Masters[0], c.Masters[1]
	// The job has to wait for a slow snapshot, until the flush ends that.
	c.Load(200, 10)
	source.Must("CONFIG", "SET", "rdb-key-save-delay", 900_000)
	source.Must("BGSAVE")
	defer source.Must("FLUSHALL")
	driver := target
	if version.Valkey {
		driver = source
		source.Must("CLUSTER", "MIGRATESLOTS", "SLOTSRANGE", 0, 99, "NODE", string(target.ID))
	} else {
		target.Must("CLUSTER", "MIGRATION", "IMPORT", 0, 99)
	}

	r := check(t, c.Addr())
	r.ok()
	f := r.finds("warning atomic-migration", source, target)
	expectEqual(t, f.Slots, "0-99")
	rcm(t, "--cluster", "check", c.Addr()).ok().says("[WARNING] atomic-migration")

	_, cancel, _ := strings.Cut(f.Mend, "cancel it on "+driver.Addr()+" with ")
	redisCLI(t, append([]string{"-p", fmt.Sprint(driver.Address.Port)}, strings.Fields(cancel)...)...).run().ok()
	testbed.Eventually(t, func() error {
		if r := check(t, c.Addr()); r.missing("atomic-migration") == nil {
			return fmt.Errorf("the mend did not end it: %s", r.result)
		}
		return nil
	})
}

func TestAFrozenNodeCostsOneTimeout(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 4, Spec: testbed.Spec{Proxied: true}})
	others := c.Masters[1:]
	// Greetings, and the pings by which rcm notices a thaw, cost a command no time.
	isRequest := func(command []string) bool {
		return !slices.Contains([]string{"hello 2", "client setname", "cluster myid", "ping"}, strings.ToLower(strings.Join(command[:min(2, len(command))], " ")))
	}

	t.Run("not one for each node", func(t *testing.T) {
		// No node answers until all have been asked.
		var asked sync.WaitGroup
		for _, server := range others {
			asked.Add(1)
			done := sync.OnceFunc(asked.Done)
			defer done()
			server.Proxy.SetJudge(func(command []string) testbed.Verdict {
				if isRequest(command) {
					done()
					asked.Wait()
				}
				return testbed.Pass
			})
		}
		rcm(t, "check", c.Addr()).ok()
	})

	t.Run("not one for each step", func(t *testing.T) {
		var waits atomic.Int32
		frozen := others[0]
		frozen.Proxy.SetJudge(func(command []string) testbed.Verdict {
			if isRequest(command) {
				waits.Add(1)
			} else if !strings.EqualFold(command[0], "PING") {
				return testbed.Pass
			}
			<-t.Context().Done()
			return testbed.CutBefore
		})
		for _, p := range []*process{
			command(t, "check", c.Addr(), "--search-multiple-owners").start(),
			command(t, "call", c.Addr(), "DBSIZE").start(),
			command(t, "set-timeout", c.Addr(), "15000").start(),
		} {
			p.wait().exits(1).says(frozen.Addr(), "no answer within 5s")
		}
		expectEqual(t, waits.Load(), 3) // one for each command
	})
}
