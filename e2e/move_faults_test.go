package e2e

import (
	"context"
	"fmt"
	"io"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func arenaPassage(t *testing.T) (*arena, *passage) {
	t.Helper()
	a := newArena(t)
	return a, &passage{Cluster: a.Cluster, tap: a.tap, t: t, source: a.Masters[0], target: a.Masters[2]}
}

// stopReplication leaves a master's replica behind, with a link that looks fine.
func (a *arena) stopReplication(master *testbed.Server) {
	a.catchUp(master)
	a.partner(master).Must("CLIENT", "PAUSE", 600_000, "WRITE")
}

// crashAhead kills a master whose replication was stopped, and has its replica elected.
func (a *arena) crashAhead(master *testbed.Server) {
	a.t.Helper()
	replica := a.partner(master)
	master.Kill()
	replica.Must("CLIENT", "KILL", "TYPE", "master") // with what it has not run
	replica.Must("CLIENT", "UNPAUSE")
	a.awaitPromotion(master)
}

// Guarantee: if a target's promoted replica lacks moved keys, by either method, the move exits
// 1 and names the slots.
func TestSlotsThatAPromotedTargetLacksAreNamed(t *testing.T) {
	t.Parallel()
	for _, atomic := range []string{"migrate", "always"} {
		t.Run(atomic, func(t *testing.T) {
			t.Parallel()
			if atomic == "always" {
				needsAtomicMigration(t)
			}
			a, p := arenaPassage(t)
			// The crash comes within the last slot, since Valkey waits for its replica between slots.
			keys := append(slices.Repeat([]int{20}, 30), 300)
			for slot, count := range keys {
				p.LoadNamed(testbed.KeyIn(cluster.Slot(slot), ""), count, 2000)
			}
			p.source.Must("DEL", testbed.KeyIn(0, "none")) // so that a missing key proves nothing
			replica := a.partner(p.target)
			a.catchUp(p.target)
			p.target.Proxy.SetReplicationRate(400_000)
			r := p.reshardBy(atomic, "0-30", "--json").background()
			awaitTrue(t, "the replica lacks most of the 1.8 MB", func() bool { return numberIn(replica, "slave_repl_offset") > 1_300_000 })
			replica.Must("CLIENT", "PAUSE", 600_000, "WRITE")
			a.crashAhead(p.target)
			if r.awaitWordsOrEnd(awaitsFormerTarget) {
				a.rejoin(p.target)
			}

			ended := r.wait()
			var lacking []cluster.Slot
			for slot, count := range keys {
				if numberOfKeysIn(t, replica, fmt.Sprint(slot))+numberOfKeysIn(t, p.source, fmt.Sprint(slot)) < int64(count) {
					lacking = append(lacking, cluster.Slot(slot))
				}
			}
			named, err := cluster.ParseSlots(decode[ignored, moveResult](ended.exits(1).says("lost in")).Result.LostSlots)
			testbed.Must(t, err)
			if lost := cluster.SlotsOf(lacking...); lost.IsZero() || !lost.Minus(named).IsZero() || named.Has(0) && atomic == "migrate" {
				t.Errorf("keys are lost in the slots %s, and %s", lost, ended)
			}
		})
	}
}

// Guarantee: if a source's failover may have revived deleted keys, the move exits 1 and names
// the slots.
func TestASourceFailoverFailsTheMoveOnlyIfClientsDeleted(t *testing.T) {
	t.Parallel()
	a, p := arenaPassage(t)
	valkey := testbed.Version(t).Valkey
	// midway returns a run that has moved one key of a slot, and that key.
	midway := func(slot cluster.Slot, beforeFirstKey func()) (*running, *trap, string) {
		a.settle()
		p.source = a.master(p.source)
		p.LoadNamed(testbed.KeyIn(slot, ""), 20, 10)
		a.catchUp(p.source)
		p.want = p.Contents()
		trap := p.trap(t, ends{p.source, p.target}, stepMigrate, 1)
		r := p.reshard(fmt.Sprint(slot), "--connect-timeout", "60", "--timeout", "60000", "--pipeline", "1", "--rate", "2000").background()
		trap.await(r)
		beforeFirstKey()
		next := stepMigrate
		next.after = nil
		held := p.trap(t, ends{p.source, p.target}, next, 1)
		trap.release(testbed.Pass)
		held.await(r)
		return r, held, p.target.ClusterGetKeysInSlot(t.Context(), int(slot), 1).Val()[0]
	}

	// The replica has run MIGRATE's deletions, and no client's.
	r, trap, _ := midway(0, func() {})
	a.failOver(p.source)
	trap.release(testbed.Pass)
	r.wait().ok()
	p.expectWhole()

	// Only Valkey's promoted replica knows that the key has moved.
	r, trap, moved := midway(1, func() {})
	a.failOver(p.source)
	err := a.partner(p.source).Del(t.Context(), moved).Err()
	trap.release(testbed.Pass)
	if valkey {
		r.wait().ok()
	} else {
		testbed.Must(t, err)
		r.wait().exits(1).says("deleted keys may be back in 1 slot (1)", "no slot is open")
	}

	// A replica that was behind sends the key again.
	r, trap, moved = midway(2, func() { a.stopReplication(p.source) })
	_, err = p.target.Pipelined(t.Context(), func(pipe redis.Pipeliner) error {
		pipe.Do(t.Context(), "ASKING")
		return pipe.Del(t.Context(), moved).Err()
	})
	testbed.Must(t, err)
	a.crashAhead(p.source)
	trap.release(testbed.CutBefore)
	r.wait().exits(1).says("deleted keys may be back in 1 slot (2)", "no slot is open")
	expectEqual(t, p.target.Must("EXISTS", moved), "1")
}

// Guarantee: the result counts the keys found on the target, also after a failure.
func TestAFailedMoveCountsTheKeysThatHaveMoved(t *testing.T) {
	t.Parallel()
	p := newPassage(t, testbed.Layout{Masters: 2}, 0)
	for slot := range cluster.Slot(30) {
		p.LoadNamed(testbed.KeyIn(slot, ""), 5, 10)
	}
	p.set(stepMigrate.of(ends{p.source, p.target}, func(command []string) testbed.Verdict {
		if cluster.KeySlot(command[len(command)-1]) == 20 {
			return refuse(command, "ERR broken")
		}
		return testbed.Pass
	}))
	got := decode[ignored, moveResult](p.reshard("0-29", "--json").run().exits(1)).Result
	if got.Slots == 0 || got.Keys != int64(5*got.Slots) {
		t.Errorf("want 5 keys for each slot that has moved, got %+v", got)
	}
}

// Guarantee: a target whose replicas all lack a link needs --allow-data-loss.
func TestATargetThatCannotKeepOrShowItsKeysIsARisk(t *testing.T) {
	t.Parallel()
	p := newPassage(t, testbed.Layout{Masters: 2, Replicas: 1}, 1000)
	args := []string{"reshard", p.Addr(), "--to", p.target.Addr(), "--slot-range", "0-99"}
	expectUnchanged(t, p.Cluster, func() {
		p.target.Must("ACL", "SETUSER", "default", "-info")
		refusesRisk(t, "memory-unchecked", "--allow-eviction", args...)
		p.target.Must("ACL", "SETUSER", "default", "+info")
		cutReplication(t, p.Replicas[1])
		refusesRisk(t, "target-replica-unlinked", "--allow-data-loss", args...).says(p.Replicas[1].Addr())
	})
	p.reshard("0-99", "--allow-data-loss").run().ok()
	p.expectWhole()
}

// bus relays the cluster bus of some servers, and can cut a minority of them off from the rest.
type bus struct {
	minority atomic.Pointer[[]cluster.NodeID]
}

func (b *bus) isCut(one, other cluster.NodeID) bool {
	minority := b.minority.Load()
	return minority != nil && slices.Contains(*minority, one) != slices.Contains(*minority, other)
}

func (b *bus) start(t *testing.T, config ...string) *testbed.Server {
	t.Helper()
	port, relay := testbed.Port(t), testbed.Port(t)
	listener, err := (&net.ListenConfig{}).Listen(t.Context(), "tcp", "127.0.0.1:"+strconv.Itoa(relay))
	testbed.Must(t, err)
	context.AfterFunc(t.Context(), func() { _ = listener.Close() })
	server := testbed.Start(t, testbed.Spec{Port: port, Proxied: true, Config: append(config, "cluster-announce-bus-port "+strconv.Itoa(relay))})
	go func() {
		for {
			peer, err := listener.Accept()
			if err != nil {
				return
			}
			go b.relay(t.Context(), peer, server.ID, port+10000)
		}
	}()
	return server
}

func (b *bus) relay(ctx context.Context, peer net.Conn, id cluster.NodeID, port int) {
	defer peer.Close()
	header := make([]byte, 80) // its second half is the sender's ID
	if _, err := io.ReadFull(peer, header); err != nil {
		return
	}
	node, err := (&net.Dialer{}).DialContext(ctx, "tcp", "127.0.0.1:"+strconv.Itoa(port))
	if err != nil {
		return
	}
	forward := func(to net.Conn, from io.Reader) {
		defer to.Close()
		for buffer := make([]byte, 16<<10); ; {
			n, err := from.Read(buffer)
			if err != nil || b.isCut(id, cluster.NodeID(header[40:])) {
				return
			}
			_, _ = to.Write(buffer[:n]) // the other direction sees a failure
		}
	}
	go forward(node, io.MultiReader(strings.NewReader(string(header)), peer))
	forward(peer, node)
}

// Guarantee: a replica of the source cannot be elected with the epoch of the target's claim.
func TestTheSourcesReplicaHearsOfTheTargetsEpochBeforeASlotOpens(t *testing.T) {
	t.Parallel()
	p := newPassage(t, testbed.Layout{Masters: 2, Replicas: 1}, 1000)
	for _, slot := range []string{"0", "1", "2"} { // each time, gossip could be early by chance
		outrank(t, p.source, p.target)
		r, trap := p.holdAt(stepMigrating, 1, p.reshard(slot))
		if known, epoch := p.Replicas[0].View().Member(p.target.ID).Epoch, p.target.View().Own().Epoch; known != epoch {
			t.Errorf("the replica knows the epoch %d, and the target has %d", known, epoch)
		}
		trap.release(testbed.Pass)
		r.wait().ok()
	}
}

// Guarantee: a node's config epoch is raised only after a majority of masters has heard of its
// last raise, so a move stops on a target that is cut off.
func TestTargetsThatAreCutOffDoNotOutrankTheirSuccessors(t *testing.T) {
	t.Parallel()
	var network bus
	var servers []*testbed.Server
	for range 7 {
		servers = append(servers, network.start(t, "cluster-node-timeout 3000", "cluster-require-full-coverage no"))
	}
	c := testbed.Form(t, servers[:5], nil, servers[5:])
	targets, successors := servers[:2], servers[5:]
	c.Load(20_000, 10)
	var claims atomic.Int64
	cut := make(chan struct{})
	cutOff := sync.OnceFunc(func() {
		network.minority.Store(&[]cluster.NodeID{targets[0].ID, targets[1].ID})
		close(cut)
	})
	newTap(c).set(func(at *testbed.Server, command []string) testbed.Verdict {
		if slices.Contains(targets, at) && hasWords(command, stepClaim.words...) && claims.Add(1) > 20 {
			cutOff()
		}
		return testbed.Pass
	})
	kept := []cluster.Slot{targets[0].Slots().Ranges()[0].First, targets[1].Slots().Ranges()[0].First}
	r := command(t, "rebalance", servers[2].Addr(), "--weight", targets[0].Addr()+"=4", "--weight", targets[1].Addr()+"=4", "--migrate", "--rate", "200000").background()
	awaitTrue(t, "the move has not begun", func() bool { return isClosed(cut) })

	for i, successor := range successors {
		testbed.Eventually(t, func() error { return successor.Set(t.Context(), testbed.KeyIn(kept[i], "acknowledged"), 1, 0).Err() })
	}
	r.kill()
	network.minority.Store(nil)
	for i, successor := range successors {
		awaitTrue(t, "the slot has two owners", func() bool { return targets[i].Slots().Has(kept[i]) != successor.Slots().Has(kept[i]) })
		if !successor.Slots().Has(kept[i]) {
			t.Fatalf("%s has won its shard back: %s", targets[i], r.wait())
		}
		testbed.Eventually(t, func() error { return successor.Get(t.Context(), testbed.KeyIn(kept[i], "acknowledged")).Err() })
	}
}
