package reshard_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// nearlyAllOfTheWait is skipped once a lasting fault has struck. A run waits 30 s or more, and
// what it does when it gives up has to happen in real time, as the servers do.
const nearlyAllOfTheWait = 28 * time.Second

// move gives the slots 0-99 to the second master, on a fake clock.
func move(t *testing.T, clock *testbed.Clock, c *testbed.Cluster) (result reshard.Result, failure error) {
	t.Helper()
	clock.Run(t, func(t *testing.T) {
		client := cluster.NewClient(cluster.Options{Dialer: clock.Dial}, c.Masters[0].Address)
		defer client.Close()
		snapshot, err := client.Observe(t.Context())
		testbed.Must(t, err)
		held, release, err := client.Lock(t.Context(), snapshot)
		testbed.Must(t, err)
		defer release()

		mover := reshard.NewMover(client, reshard.Options{Atomic: reshard.AtomicNever})
		snapshot, err = mover.Prepare(held, snapshot)
		testbed.Must(t, err)
		plan, err := reshard.Assign(snapshot, cluster.SlotsIn(cluster.SlotRange{First: 0, Last: 99}), c.Masters[1].ID)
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

// A run that makes no progress gives up and names the open slots, and the next run finishes them.
func TestAMoveGivesUpOnANodeThatStaysAway(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Spec: testbed.Spec{Proxied: true, Config: []string{"cluster-node-timeout 1000"}}})
	source, target := c.Masters[0], c.Masters[1]
	c.Load(10_000, 20)
	source.Must("MSET", testbed.KeyIn(0, "a"), 1, testbed.KeyIn(0, "b"), 2)
	want, before := c.Contents(), target.DBSize(t.Context()).Val()

	var clock testbed.Clock
	hasKeysOnBothSides := func(command []string) bool {
		return command[0] == "MIGRATE" && !slices.Contains(command, "COPY") && target.DBSize(t.Context()).Val() > before
	}
	strikeAt(t, source, hasKeysOnBothSides, func() error {
		defer clock.Skip(nearlyAllOfTheWait)
		defer target.Kill()
		return target.Save(t.Context()).Err()
	})
	result, err := move(t, &clock, c)
	expectFailure(t, err, "gave up after", target.Addr())
	if result.Open.String() != "0-99" {
		t.Errorf("want the open slots named, got %+v", result)
	}

	target.Restart()
	_, err = move(t, new(testbed.Clock), c)
	testbed.Must(t, err)
	expectWhole(t, c, want)
}

// A run succeeds only if the target's replicas that answer have the keys too.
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
	result, err := move(t, &clock, c)
	expectFailure(t, err, replica.Addr()+" does not keep up", "link is still down")
	if !result.Open.IsZero() {
		t.Errorf("want no open slot, got %+v", result)
	}
	expectWhole(t, c, want)
}
