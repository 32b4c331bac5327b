package e2e

import (
	"context"
	"errors"
	"net"
	"sync/atomic"
	"testing"

	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/health"
	"github.com/rcm-cli/rcm/pkg/load"
	"github.com/rcm-cli/rcm/pkg/rebalance"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// These tests use pkg/ as a program that runs for months would.

func checkMove(t *testing.T, mover *reshard.Mover, slots string, target *testbed.Server) (*reshard.Job, error) {
	t.Helper()
	s, err := mover.Prepare(t.Context(), nil)
	testbed.Must(t, err)
	set, err := cluster.ParseSlots(slots)
	testbed.Must(t, err)
	plan, err := reshard.Assign(s, set, target.ID)
	testbed.Must(t, err)
	return mover.Check(t.Context(), s, plan)
}

func TestALibraryClientDialsItsOwnWayAndFollowsARotatedPassword(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Spec: testbed.Spec{User: "rcm", Password: "first"}})
	c.Load(20_000, 20)
	want, seed := c.Contents(), cluster.Address{Host: "redis.invalid", Port: 1}
	var password atomic.Value
	password.Store("first")
	client := cluster.NewClient(cluster.Options{
		Credentials: func(context.Context) (string, string, error) { return "rcm", password.Load().(string), nil },
		Dialer: func(ctx context.Context, network, address string) (net.Conn, error) {
			if address == seed.String() {
				address = c.Addr()
			}
			return (&net.Dialer{}).DialContext(ctx, network, address)
		},
	}, seed)
	defer client.Close()

	// The new password is added after the first window, and the old one is removed after the second.
	windows := 0
	mover := reshard.NewMover(client, reshard.Options{Atomic: reshard.AtomicNever, Report: func(event reshard.Event) {
		if _, moved := event.(reshard.Moved); moved {
			if windows++; windows <= 2 {
				for _, server := range c.Masters {
					testbed.Must(t, client.Dial(server.Address).Do(t.Context(), "ACL", "SETUSER", "rcm", []string{">second", "<first"}[windows-1]).Err)
				}
				password.Store("second")
			}
		}
	}})
	job, err := checkMove(t, mover, "0-2999", c.Masters[1])
	testbed.Must(t, err)
	result, err := job.Run(t.Context())
	if err != nil || result.Slots.Len() != 3000 || windows < 3 {
		t.Fatalf("%d slots moved in %d windows: %v", result.Slots.Len(), windows, err)
	}
	for _, server := range c.Masters {
		testbed.Must(t, client.Dial(server.Address).Do(t.Context(), "ACL", "SETUSER", "rcm", ">first").Err)
	}
	want.Expect(t, c.Contents())
}

func TestALibraryClientReportsCredentialsThatCannotBeHad(t *testing.T) {
	t.Parallel()
	server, sealed := testbed.Start(t, testbed.Spec{}), errors.New("the vault is sealed")
	client := cluster.NewClient(cluster.Options{Credentials: func(context.Context) (string, string, error) { return "", "", sealed }}, server.Address)
	defer client.Close()
	if _, err := client.Observe(t.Context()); !errors.Is(err, sealed) {
		t.Errorf("the error is %v", err)
	}
}

func TestAMoverThatIsKeptSeesChangedSettingsAndFaults(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2})
	source, target := c.Masters[0], c.Masters[1]
	source.Must("SET", testbed.KeyIn(3, "big"), testbed.Value(1, 2<<20))
	client, _ := c.Observe()
	mover := reshard.NewMover(client, reshard.Options{Migrate: true})
	for _, limit := range []string{"512mb", "1mb", "512mb"} {
		target.Must("CONFIG", "SET", "proto-max-bulk-len", limit)
		_, err := checkMove(t, mover, "0-9", target)
		if _, tooBig := errors.AsType[*reshard.BigKeyError](err); tooBig != (limit == "1mb") || !tooBig && err != nil {
			t.Errorf("under a limit of %s, the check gives %v", limit, err)
		}
	}

	source.Must("CLUSTER", "DELSLOTS", 100)
	_, err := mover.Prepare(t.Context(), nil)
	if unhealthy, ok := errors.AsType[*health.UnhealthyError](err); !ok || unhealthy.Findings[0].Code != health.UncoveredSlots || unhealthy.Findings[0].Slots.String() != "100" {
		t.Errorf("a slot without an owner gives %v", err)
	}
}

func TestALibraryMeasuresTheLoadThatItsPlanNeeds(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2})
	for slot := range cluster.Slot(100) {
		c.Masters[0].Must("MSET", testbed.KeyIn(slot, "a"), testbed.Value(1, 10_000), testbed.KeyIn(slot, "b"), testbed.Value(2, 10_000))
	}
	leaveRoom(c.Masters[1], 100<<20, "noeviction")
	client, s := c.Observe()
	for _, by := range []load.Metric{load.Keys, load.Memory} {
		measured, err := load.Measure(t.Context(), client, s, load.Options{By: by})
		testbed.Must(t, err)
		plan, err := rebalance.PlanLoad(s, measured, rebalance.Options{Threshold: 5})
		testbed.Must(t, err)
		if len(measured.Sizes) != 100 || measured.Bytes[7] < 10_000 || measured.Room[c.Masters[1].ID] == 0 || plan.Len() < 47 || plan.Len() > 53 {
			t.Errorf("by %s, %d slots have a size, slot 7 takes %d bytes, the room is %v, and %d slots would move", by, len(measured.Sizes), measured.Bytes[7], measured.Room, plan.Len())
		}
	}
	if _, err := load.Measure(t.Context(), client, s, load.Options{}); err == nil {
		t.Error("no metric was taken for one")
	}
}

func TestOperationsInOneProcessShareTheLock(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2})
	client, _ := c.Observe()
	locked := &ops.Cluster{Client: client, Report: func(ops.Event) {}}
	second := locked.Guard(t.Context())
	for range 2 {
		_, err := locked.PlanRebalance(second, ops.RebalanceOptions{})
		testbed.Must(t, err)
	}
	rcm(t, "rebalance", c.Addr()).exits(3)

	locked.Close()
	awaitTrue(t, "the second holder's context outlives the lock", func() bool { return second.Err() != nil })
	awaitUnlocked(t, c)
	rcm(t, "rebalance", c.Addr()).ok()
}
