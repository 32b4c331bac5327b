package e2e

import (
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// behindASlowLink returns two shards, of which the second has a replica with a buffer
// of 16 MB and a link of 10 MB/s.
func behindASlowLink(t *testing.T) (p *passage, replica *testbed.Server) {
	t.Helper()
	source, replica := testbed.Start(t, testbed.Spec{}), testbed.Start(t, testbed.Spec{})
	target := testbed.Start(t, testbed.Spec{Proxied: true, Config: []string{"client-output-buffer-limit replica 16mb 0 0"}})
	// The first master gets the replica.
	c := testbed.Form(t, []*testbed.Server{target, source}, nil, []*testbed.Server{replica})
	target.Proxy.SetReplicationRate(10_000_000)
	return &passage{Cluster: c, t: t, source: source, target: target}, replica
}

// expectCopied checks, at once, that a replica has its master's keys and was never cut off.
func expectCopied(t *testing.T, replica, master *testbed.Server) {
	t.Helper()
	expectEqual(t, replica.Must("DBSIZE"), master.Must("DBSIZE"))
	if strings.Contains(master.Log(), "overcoming of output buffer limits") {
		t.Errorf("%s cut its replica off:\n%s", master, master.Log())
	}
}

// Guarantee: exit 0 means that the target's replicas have the keys too.
func TestAMoveDoesNotOutrunTheTargetsReplica(t *testing.T) {
	t.Parallel()
	for _, atomic := range []string{"migrate", "never", "auto"} {
		t.Run(atomic, func(t *testing.T) {
			t.Parallel()
			if atomic == "auto" {
				needsAtomicMigration(t)
			}
			p, replica := behindASlowLink(t)
			// 58 MiB: spread over many slots, and in one that is larger than the buffer.
			for slot := cluster.Slot(9000); slot < 9380; slot++ {
				p.source.Must("SET", testbed.KeyIn(slot, ""), testbed.Value(int(slot), 100_000))
			}
			p.LoadNamed(testbed.KeyIn(9200, ""), 2280, 10_000)
			r := p.reshardBy(atomic, "9000-9999", "--json").run().ok()
			expectCopied(t, replica, p.target)
			wantCount(t, "keys", decode[ignored, moveResult](r).Result.Keys, 2660)
			expectMethod(t, r, map[string]string{"migrate": "migrate", "never": nonAtomic(t), "auto": "mixed"}[atomic])
		})
	}
}

func TestAnImportDoesNotOutrunTheTargetsReplica(t *testing.T) {
	t.Parallel()
	p, replica := behindASlowLink(t)
	from := standalone(t)
	from.Load(8000, 10_000)
	rcm(t, "import", p.Addr(), "--from", from.Addr(), "--yes").ok()
	expectCopied(t, replica, p.target)
}

// Guarantee: a move does not succeed while no replica of the target is known to have the keys.
func TestAMoveDoesNotEndWhileItsOnlyReplicaIsSilent(t *testing.T) {
	t.Parallel()
	// On Valkey, no slot opens or closes until the master has given the replica up.
	p := newPassage(t, testbed.Layout{Masters: 2, Replicas: 1, Spec: testbed.Spec{Config: []string{"repl-timeout 5", "repl-ping-replica-period 1"}}}, 10_000)
	replica := p.Replicas[1]
	r, trap := p.holdMidway(p.reshard("0-999", "--connect-timeout", "2"))
	replica.Freeze()
	trap.release(testbed.Pass)
	r.awaitWords("no replica of " + p.target.Addr() + " is known to have the keys")
	replica.Thaw()
	r.wait().ok()
	expectCopied(t, replica, p.target)
	p.expectWhole()
}

// Guarantee: a move names each replica for which it cannot confirm the keys.
func TestAReplicaThatLeavesTheTargetIsNamed(t *testing.T) {
	t.Parallel()
	p := newPassage(t, testbed.Layout{Masters: 2, Replicas: 1}, 10_000)
	replica := p.Replicas[1]
	r, trap := p.holdMidway(p.reshard("0-999", "--quiet")) // the next window waits for the replicas
	replica.Must("CLUSTER", "REPLICATE", string(p.source.ID))
	trap.release(testbed.Pass)
	r.wait().ok().says(replica.Addr() + " has become a replica of " + p.source.Addr())
	p.expectWhole()
}

// Guarantee: a move exits 1 if a replica of the target rejects a command or lacks keys.
func TestAReplicaThatDropsKeysStopsTheMoveAndIsNotPromoted(t *testing.T) {
	t.Parallel()
	form := func(spec testbed.Spec) (*passage, *testbed.Server) {
		// The masters share a host, so that spread would promote the replica.
		masters := testbed.StartSeveral(t, 2, testbed.Spec{})
		spec.Host = "127.0.0.2"
		c := testbed.Form(t, masters, nil, []*testbed.Server{testbed.Start(t, spec)})
		c.Load(10_000, 20)
		return &passage{Cluster: c, t: t, source: masters[1], target: masters[0], want: c.Contents()}, c.Replicas[0]
	}
	p, replica := form(without("RESTORE-ASKING"))
	expectUnchanged(t, p.Cluster, func() { p.reshard("9000-15000").run().exits(1).says(replica.Addr(), "RESTORE-ASKING") })

	p, replica = form(without("RESTORE-ASKING", "COMMAND"))
	p.reshard("9000-15000").run().exits(1).says(replica.Addr()+" has diverged", "has rejected", "no slot is open")
	p.expectWhole()

	writer := p.StartWriter()
	r := check(t, p.Addr())
	r.exits(1)
	found := r.finds("error replica-diverged", replica)
	if !strings.HasPrefix(found.Slots, "900") {
		t.Errorf("want the slots that have moved, got %+v", found)
	}
	expectUnchanged(t, p.Cluster, func() {
		rcm(t, "failover", p.Addr(), replica.Addr()).exits(1).says("has diverged", "--allow-data-loss").omits("No write is lost")
		rcm(t, "spread", p.Addr()).exits(1).says("has diverged", "--allow-data-loss")
		rcm(t, "spread", p.Addr(), "--force", "--dry-run").ok().says("1 failover", "loses the difference")
		rcm(t, "failover", p.Addr(), replica.Addr(), "--force", "--dry-run").ok().says("diverged from its master")
	})

	followAdvice(t, found.Mend)
	check(t, p.Addr()).lacks("replica-diverged")
	p.want.Expect(t, writer.Verify())
	all := p.Contents()
	rcm(t, "spread", p.Addr()).ok()
	testbed.Must(t, expectField(replica, "role", "master"))
	all.Expect(t, p.Contents())
}

// followAdvice runs the commands that a message quotes, with a spare server for NEW.
func followAdvice(t *testing.T, text string, spare ...*testbed.Server) {
	t.Helper()
	commands := regexp.MustCompile(`: rcm ([^;\n]+)`).FindAllStringSubmatch(text, -1)
	if commands == nil {
		t.Fatalf("there is no command in %q", text)
	}
	for _, match := range commands {
		for _, server := range spare {
			match[1] = strings.Replace(match[1], "NEW", server.Addr(), 1)
		}
		rcm(t, strings.Fields(match[1])...).ok()
	}
}

func TestAReplicaThatHasRejectedWritesIsNotPromoted(t *testing.T) {
	t.Parallel()
	master, replica := testbed.Start(t, testbed.Spec{}), testbed.Start(t, without("APPEND"))
	c := testbed.Form(t, []*testbed.Server{master}, nil, []*testbed.Server{replica})
	master.Must("SET", "key", "old")
	master.Must("APPEND", "key", " and new")
	awaitFinding(t, "replica-errors", c.Addr()).finds("warning replica-errors", replica)
	rcm(t, "failover", c.Addr(), replica.Addr()).exits(1).says("has rejected 1 command", "--allow-data-loss")
	rcm(t, "failover", c.Addr(), replica.Addr(), "--force", "--yes").ok()
}

func TestClientsWritesAreNotTakenForDivergence(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Replicas: 1})
	var keys []string
	for i := range 50 { // in few slots, whose counts then change all the time
		keys = append(keys, testbed.KeyIn(cluster.Slot(i%2*10_000), strconv.Itoa(i)))
	}
	c.StartHardyWriter(1, keys)
	for range 20 {
		check(t, c.Addr()).lacks("replica-diverged")
	}
}

func TestAReplicaThatCannotBeComparedIsNotPromoted(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 1, Replicas: 1})
	c.Replicas[0].Must("CLIENT", "PAUSE", 600_000, "WRITE")
	c.Load(100, 10)
	check(t, c.Addr()).finds("warning replica-lag", c.Replicas[0])
	rcm(t, "failover", c.Addr(), c.Addr(), "--settle-timeout", "1").exits(1).says("did not catch up in time", "--allow-data-loss")
}

func TestAReplicaThatRestartsAfterAtomicMovesCanBePromoted(t *testing.T) {
	t.Parallel()
	needsAtomicMigration(t)
	p := newPassage(t, testbed.Layout{Masters: 2, Replicas: 1, Spec: testbed.Spec{Config: []string{"appendonly yes", "appendfsync no"}}}, 5000)
	replica := p.Replicas[1]
	p.reshard("0-999", "--atomic", "always").run().ok()
	rcm(t, "reshard", p.Addr(), "--to", p.source.Addr(), "--slot-range", "0-99", "--yes", "--atomic", "always").ok()
	replica.Restart()
	testbed.Settle(t, p.Members()...)
	rcm(t, "failover", p.Addr(), replica.Addr()).ok()
	p.expectWhole()
}

func TestADrainGivesNoMasterAReplicaThatIsTooOldToSync(t *testing.T) {
	t.Parallel()
	older := testbed.StartSeveral(t, 2, testbed.Spec{Binary: testbed.OlderBinary(t)})
	c := testbed.Form(t, []*testbed.Server{older[0], testbed.Start(t, testbed.Spec{})}, nil, older[1:])
	c.Load(2000, 10)
	want := c.Contents()
	drain := []string{"del-node", c.Masters[1].Addr(), older[0].Addr(), "--drain", "--shutdown"}
	rcm(t, drain...).exits(1).says("remove that replica first", "dump format")
	rcm(t, "del-node", c.Masters[1].Addr(), older[1].Addr()).ok()
	rcm(t, drain...).ok()
	want.Expect(t, c.Masters[1].Contents())
}

// Guarantee: a new master keeps its replicas while it takes its first slots.
// On Valkey a replica runs SETSLOT NODE before its master, and gossip undoes that until
// the master has run it too. A replica whose shard so loses its only slots leaves it.
func TestANewMasterKeepsItsReplicaWhileItTakesItsFirstSlots(t *testing.T) {
	t.Parallel()
	testbed.Needs(t, "a SETSLOT that is replicated", testbed.Version(t).Valkey)
	servers := testbed.StartSeveral(t, 3, testbed.Spec{Proxied: true, Config: []string{"cluster-node-timeout 3000"}})
	source, target, replica := servers[0], servers[1], servers[2]
	c := testbed.Form(t, servers[:1], servers[1:], nil)
	c.Load(10_000, 20)
	p := &passage{Cluster: c, tap: newTap(c), t: t, source: source, target: target, want: c.Contents()}
	testbed.Must(t, replica.ClusterReplicate(t.Context(), string(target.ID)).Err())
	testbed.Settle(t, servers...)

	claiming, acknowledging := make(chan struct{}), make(chan struct{})
	noteClaim, acknowledge := sync.OnceFunc(func() { close(claiming) }), sync.OnceFunc(func() { close(acknowledging) })
	defer acknowledge()
	p.set(func(at *testbed.Server, command []string) testbed.Verdict {
		if at == target && hasWords(command, stepClaim.words...) {
			noteClaim()
		}
		if at == target && hasWords(command, "REPLCONF", "ACK") && isClosed(claiming) {
			<-acknowledging
		}
		return testbed.Pass
	})
	r := p.reshard("0-9").background()
	awaitTrue(t, "gossip has not undone the replica's SETSLOT", func() bool {
		if !isClosed(claiming) {
			return false
		}
		view := replica.View()
		moving := cluster.SlotsIn(cluster.SlotRange{First: 0, Last: 9})
		return !moving.Minus(view.Open()).Intersect(view.Member(source.ID).Slots).IsZero()
	})
	acknowledge()
	r.wait().ok()
	expectEqual(t, replica.View().Own().MasterID, target.ID)
	expectCopied(t, replica, target)
	p.expectWhole()
}

func isClosed(signal <-chan struct{}) bool {
	select {
	case <-signal:
		return true
	default:
		return false
	}
}
