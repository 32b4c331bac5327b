package cluster_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// onFakeClock runs a test with a client of one server, and skips all of its waits.
func onFakeClock(t *testing.T, server *testbed.Server, test func(*testing.T, *testbed.Clock, *cluster.Client)) {
	t.Helper()
	var clock testbed.Clock
	clock.Skip(time.Hour)
	clock.Run(t, func(t *testing.T) {
		client := cluster.NewClient(cluster.Options{Dialer: clock.Dial}, server.Address)
		defer client.Close()
		test(t, &clock, client)
	})
}

func TestAFrozenNodeCostsOneTimeout(t *testing.T) {
	t.Parallel()
	server := testbed.Start(t, testbed.Spec{})
	onFakeClock(t, server, func(t *testing.T, clock *testbed.Clock, client *cluster.Client) {
		conn := client.Dial(server.Address)
		testbed.Must(t, conn.Do(t.Context(), "PING").Err)

		thaw, start := clock.Freeze(), time.Now()
		first := conn.Do(t.Context(), "ECHO", "a").Err
		later := conn.Do(t.Context(), "ECHO", "b").Err
		if waited := time.Since(start); waited != cluster.DefaultTimeout {
			t.Errorf("two calls took %v", waited)
		}
		for _, err := range []error{first, later} {
			if !strings.HasSuffix(fmt.Sprint(err), "no answer within 5s") {
				t.Errorf("got %v", err)
			}
		}

		thaw()
		time.Sleep(time.Second) // for the probe that finds the node again
		testbed.Must(t, conn.Do(t.Context(), "PING").Err)
	})
	if echoes := server.Field("cmdstat_echo"); !strings.HasPrefix(echoes, "calls=1,") {
		t.Errorf("want the node to be sent 1 command, got %q", echoes)
	}
}

func TestAHolderThatIsCutOffStopsBeforeItsLockLapses(t *testing.T) {
	t.Parallel()
	onFakeClock(t, testbed.Start(t, testbed.Spec{}), func(t *testing.T, clock *testbed.Clock, client *cluster.Client) {
		snapshot, err := client.Observe(t.Context())
		testbed.Must(t, err)
		held, release, err := client.Lock(t.Context(), snapshot)
		testbed.Must(t, err)
		defer release()
		time.Sleep(2 * time.Minute)
		if held.Err() != nil {
			t.Fatalf("a holder with heartbeats got %v", context.Cause(held))
		}

		thaw, start := clock.Freeze(), time.Now()
		select {
		case <-held.Done():
		case <-time.After(45 * time.Second):
		}
		thaw()
		// The last heartbeat, and the check that notices, are each up to 3 s away.
		if waited := time.Since(start); waited < 27*time.Second || waited > 33*time.Second || !errors.Is(context.Cause(held), cluster.ErrLockLost) {
			t.Errorf("after %v the holder has %v", waited, context.Cause(held))
		}
		if err := client.Conn(snapshot.Entry).Do(t.Context(), "PING").Err; !errors.Is(err, cluster.ErrLockLost) {
			t.Errorf("a later command got %v", err)
		}
	})
}

func TestAwaitGivesUpWithTheLastSnapshotAndComplaint(t *testing.T) {
	t.Parallel()
	onFakeClock(t, testbed.Start(t, testbed.Spec{}), func(t *testing.T, _ *testbed.Clock, client *cluster.Client) {
		notYet, start := errors.New("not yet"), time.Now()
		last, err := client.Await(t.Context(), time.Minute, func(*cluster.Snapshot) error { return notYet })
		if waited := time.Since(start); last == nil || !errors.Is(err, notYet) || waited.Truncate(time.Second) != time.Minute {
			t.Errorf("after %v: got %v, %v", waited, last, err)
		}
	})
}
