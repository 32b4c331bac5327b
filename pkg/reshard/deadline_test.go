package reshard_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// nearlyAllOfTheWait is skipped once a lasting fault has struck. A run waits 30 s or more, and
// what it does when it gives up has to happen in real time, as the servers do.
const nearlyAllOfTheWait = 28 * time.Second

var (
	byMigrate = reshard.Options{Migrate: true}
	byCopy    = reshard.Options{Atomic: reshard.AtomicNever}
)

// move gives the slots from 0 to last to the second master, on a fake clock.
func move(t *testing.T, clock *testbed.Clock, c *testbed.Cluster, last cluster.Slot, options reshard.Options) (result reshard.Result, failure error) {
	t.Helper()
	clock.Run(t, func(t *testing.T) {
		client := cluster.NewClient(cluster.Options{Dialer: clock.Dial}, c.Masters[0].Address)
		defer client.Close()
		snapshot, err := client.Observe(t.Context())
		testbed.Must(t, err)
		held, release, err := client.Lock(t.Context(), snapshot)
		testbed.Must(t, err)
		defer release()

		mover := reshard.NewMover(client, options)
		snapshot, err = mover.Prepare(held, snapshot)
		testbed.Must(t, err)
		plan, err := reshard.Assign(snapshot, cluster.SlotsIn(cluster.SlotRange{First: 0, Last: last}), c.Masters[1].ID)
		testbed.Must(t, err)
		job, err := mover.Check(held, snapshot, plan)
		testbed.Must(t, err)
		result, failure = job.Run(held)
	})
	return result, failure
}

// strikeAt runs a fault once, before the server gets the first command that isDue accepts.
func strikeAt(t *testing.T, server *testbed.Server, isDue func(command []string) bool, fault func() error) {
	var once sync.Once
	server.Proxy.SetJudge(func(command []string) testbed.Verdict {
		if isDue(command) {
			once.Do(func() {
				if err := fault(); err != nil {
					t.Error(err)
				}
			})
		}
		return testbed.Pass
	})
}

// strikeMidway stores keys, and returns them all. The fault strikes once the first of the keys
// in slot 0 has moved, which goes in a MIGRATE of its own.
func strikeMidway(t *testing.T, c *testbed.Cluster, fault func() error) testbed.Contents {
	t.Helper()
	source, target := c.Masters[0], c.Masters[1]
	c.Load(10_000, 20)
	source.Must("MSET", testbed.KeyIn(0, "a"), 1, testbed.KeyIn(0, "b"), 2)
	contents := c.Contents()
	hasKeysOnBothSides := func(command []string) bool {
		return command[0] == "MIGRATE" && !slices.Contains(command, "COPY") && target.ClusterCountKeysInSlot(t.Context(), 0).Val() > 0
	}
	strikeAt(t, source, hasKeysOnBothSides, fault)
	return contents
}

func expectFailure(t *testing.T, err error, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if !strings.Contains(fmt.Sprint(err), text) {
			t.Fatalf("want %q in the error, got %v", text, err)
		}
	}
}

func expectWhole(t *testing.T, c *testbed.Cluster, want testbed.Contents) {
	t.Helper()
	for _, server := range c.Members() {
		if open := server.View().Open(); !open.IsZero() {
			t.Fatalf("%s has the slots %s open", server, open)
		}
	}
	want.Expect(t, c.Contents())
}

// Guarantee: after 30 s plus twice cluster-node-timeout without progress, a move gives up and
// names the open slots.
func TestAMoveGivesUpOnANodeThatStaysAway(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Spec: testbed.Spec{Proxied: true, Config: []string{"cluster-node-timeout 1000"}}})
	target := c.Masters[1]
	var clock testbed.Clock
	want := strikeMidway(t, c, func() error {
		defer clock.Skip(nearlyAllOfTheWait)
		defer target.Kill()
		return target.Save(t.Context()).Err()
	})
	result, err := move(t, &clock, c, 99, byMigrate)
	expectFailure(t, err, "gave up after", target.Addr())
	if result.Open.String() != "0-99" {
		t.Errorf("want the open slots named, got %+v", result)
	}

	target.Restart()
	_, err = move(t, new(testbed.Clock), c, 99, byMigrate)
	testbed.Must(t, err)
	expectWhole(t, c, want)
}

// A run retries a target that lacks replicas until its deadline, and then closes every slot in which no key has moved.
func TestATargetThatStaysShortOfReplicasKeepsOnlyTheTouchedSlotsOpen(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Spec: testbed.Spec{Proxied: true, Config: []string{"cluster-node-timeout 3000"}}})
	source, target := c.Masters[0], c.Masters[1]
	var clock testbed.Clock
	want := strikeMidway(t, c, func() error {
		defer clock.Skip(nearlyAllOfTheWait + 4*time.Second) // the wait grows by twice the node timeout
		return target.ConfigSet(t.Context(), "min-replicas-to-write", "1").Err()
	})
	result, err := move(t, &clock, c, 999, byMigrate)
	expectFailure(t, err, "refuses writes")
	// The command's advice, and what it says that clients see, follow from these fields.
	if refusal, ok := errors.AsType[*nodestate.WriteRefusal](err); !ok || refusal.Cause != nodestate.TooFewReplicas || refusal.Node.ID != target.ID {
		t.Errorf("want the target's refusal in %v", err)
	}
	open := source.View().Open().Union(target.View().Open())
	if open.IsZero() || !open.Equal(result.Open) {
		t.Fatalf("the slots %q are open, and the result names %q", open, result.Open)
	}
	for slot := range open.All() {
		if target.ClusterCountKeysInSlot(t.Context(), int(slot)).Val() == 0 {
			t.Fatalf("slot %d is open, among %s, and the target has no key in it", slot, open)
		}
	}
	source.Must("SET", testbed.KeyIn(500, "new"), "value")
	source.Must("DEL", testbed.KeyIn(500, "new"))

	target.Must("CONFIG", "SET", "min-replicas-to-write", 0)
	_, err = move(t, new(testbed.Clock), c, 999, byMigrate)
	testbed.Must(t, err)
	expectWhole(t, c, want)
}

// Guarantee: a move fails if a replica of the target answers and makes no progress.
func TestAReplicaThatAnswersAndDoesNotCatchUpFailsTheMove(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Replicas: 1, Spec: testbed.Spec{Proxied: true}})
	target, replica := c.Masters[1], c.Replicas[1]
	c.Load(10_000, 20)
	want := c.Contents()

	var clock testbed.Clock
	isClaim := func(command []string) bool {
		return slices.Contains(command, "SETSLOT") && slices.Contains(command, "NODE")
	}
	strikeAt(t, target, isClaim, func() error {
		defer clock.Skip(nearlyAllOfTheWait)
		return errors.Join(replica.ConfigSet(t.Context(), "masterauth", "wrong").Err(), replica.ClientKillByFilter(t.Context(), "TYPE", "master").Err())
	})
	result, err := move(t, &clock, c, 99, byMigrate)
	expectFailure(t, err, replica.Addr()+" does not keep up", "link is still down")
	if !result.Open.IsZero() {
		t.Errorf("want no open slot, got %+v", result)
	}
	expectWhole(t, c, want)
}

// Guarantee: a copy does not switch to a target whose replica lacks the keys, and does not wait forever.
func TestACopyGivesUpOnAReplicaThatDoesNotCatchUp(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Replicas: 1, Spec: testbed.Spec{Proxied: true}})
	source, target, replica := c.Masters[0], c.Masters[1], c.Replicas[1]
	testbed.Needs(t, "moves by copying", !strings.Contains(source.Info(t.Context(), "server").Val(), "valkey"))
	c.Load(10_000, 20)
	want := c.Contents()

	var clock testbed.Clock
	isStore := func(command []string) bool { return command[0] == "EVAL" && strings.Contains(command[1], "IMPORTING") }
	strikeAt(t, target, isStore, func() error {
		defer clock.Skip(time.Hour)
		return errors.Join(replica.ConfigSet(t.Context(), "masterauth", "wrong").Err(), replica.ClientKillByFilter(t.Context(), "TYPE", "master").Err())
	})
	_, err := move(t, &clock, c, 99, byCopy)
	expectFailure(t, err, replica.Addr()+" does not keep up", "link is still down")
	expectWhole(t, c, want)
}
