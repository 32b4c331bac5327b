package cluster_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/rcm-cli/rcm/internal/server/lease"
	"github.com/rcm-cli/rcm/internal/support/trace"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func newClient(t *testing.T, options cluster.Options, seeds ...cluster.Address) *cluster.Client {
	client := cluster.NewClient(options, seeds...)
	t.Cleanup(client.Close)
	return client
}

func TestObserveKeepsDeadNodesAsData(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 3, Replicas: 1})
	c.Load(100, 10)
	c.Replicas[0].Kill()
	client := newClient(t, cluster.Options{}, c.Replicas[0].Address, c.Masters[1].Address)

	s, err := client.Observe(t.Context())
	testbed.Must(t, err)
	if len(s.Nodes) != 6 || len(s.Reachable()) != 5 || s.Entry.ID != c.Masters[1].ID {
		t.Fatalf("got nodes %v, of which %v answer, through %v", s.Nodes, s.Reachable(), s.Entry)
	}
	if dead := s.Node(c.Replicas[0].ID); dead.MasterID != c.Masters[0].ID || !cluster.Transient(dead.Err) {
		t.Errorf("the dead replica has master %s and error %v", dead.MasterID, dead.Err)
	}
	if owner := s.Owner(5461); owner.ID != c.Masters[1].ID || owner.Slots.String() != "5461-10922" || owner.Info.Keys() == 0 {
		t.Errorf("slot 5461 is on %s, with slots %s and %d keys", owner, owner.Slots, owner.Info.Keys())
	}

	c.Masters[1].Kill()
	if s, err = client.Observe(t.Context()); err != nil || len(s.Reachable()) != 4 {
		t.Fatalf("with every seed dead: got %v, %v", s, err)
	}
}

func TestACommandIsNeverSentTwice(t *testing.T) {
	t.Parallel()
	server := testbed.Start(t, testbed.Spec{Standalone: true, Proxied: true})
	server.Proxy.SetJudge(func(command []string) testbed.Verdict {
		if command[0] == "INCR" {
			return testbed.CutAfter
		}
		return testbed.Pass
	})
	err := newClient(t, cluster.Options{}).Dial(server.Address).Do(t.Context(), "INCR", "n").Err
	if !cluster.Transient(err) || cluster.Refused(err) {
		t.Fatalf("got %v, want a broken connection", err)
	}
	testbed.Eventually(t, func() error { return server.Get(t.Context(), "n").Err() })
	if n := server.Must("GET", "n"); n != "1" {
		t.Errorf("INCR ran %s times", n)
	}
}

func TestCancellingInterruptsABlockedCall(t *testing.T) {
	t.Parallel()
	server := testbed.Start(t, testbed.Spec{Standalone: true})
	conn := newClient(t, cluster.Options{Timeout: time.Hour}).Dial(server.Address)
	ctx, cancel := context.WithCancelCause(t.Context())
	done := make(chan error)
	go func() { done <- conn.Do(ctx, "BLPOP", "nothing", "0").Err }()
	testbed.Eventually(t, func() error {
		if server.Field("blocked_clients") != "1" {
			return errors.New("the call is not blocked")
		}
		return nil
	})
	cause := errors.New("enough")
	cancel(cause)
	if err := <-done; !errors.Is(err, cause) {
		t.Errorf("got %v", err)
	}
}

func TestAStrangerIsSentNothing(t *testing.T) {
	t.Parallel()
	server := testbed.Start(t, testbed.Spec{})
	client := newClient(t, cluster.Options{})
	node, err := client.Inspect(t.Context(), server.Address)
	testbed.Must(t, err)
	conn := client.Conn(node)
	testbed.Must(t, conn.Do(t.Context(), "PING").Err)

	server.Must("CLUSTER", "RESET", "HARD")
	server.Restart()
	err = conn.Do(t.Context(), "CLUSTER", "ADDSLOTS", "1").Err
	if stranger, ok := errors.AsType[*cluster.StrangerError](err); !ok || stranger.Want != server.ID || !server.Slots().IsZero() {
		t.Errorf("got %v, and the stranger has the slots %q", err, server.Slots())
	}
}

func TestRepliesAndErrorsKeepArgumentsOut(t *testing.T) {
	t.Parallel()
	server := testbed.Start(t, testbed.Spec{Standalone: true, Password: "hunter2"})
	conn := newClient(t, cluster.Options{Password: "hunter2"}).Dial(server.Address).Database(3)
	replies := conn.Pipeline(t.Context(),
		cluster.Command{"NOSUCH", "hunter2"}, cluster.Command{"HSET", "h", "\x00f", "7"}, cluster.Command{"HGETALL", "h"}, cluster.Command{"GET", "none"})
	if err := replies.Err(); !cluster.Unavailable(err) || strings.Contains(err.Error(), "hunter2") {
		t.Errorf("got %v", err)
	}
	if replies[1].Int() != 1 || replies[2].Fields()["\x00f"].Int() != 7 || !replies[3].IsNil() {
		t.Errorf("got %v", replies)
	}
	if info, err := conn.Info(t.Context(), "keyspace"); err != nil || fmt.Sprint(info.Databases()) != "[3]" {
		t.Errorf("got %v, %v", info, err)
	}
	if _, err := newClient(t, cluster.Options{Password: "wrong"}).Inspect(t.Context(), server.Address); !errors.Is(err, cluster.ErrCredentials) {
		t.Errorf("with a wrong password: got %v", err)
	}
}

func TestAnErrorNamesOnlyTheCommandAmongWordsTypedAsOne(t *testing.T) {
	t.Parallel()
	conn := newClient(t, cluster.Options{}).Dial(testbed.Start(t, testbed.Spec{Standalone: true}).Address)
	for want, command := range map[string]cluster.Command{
		"AUTH":        {"auth hunter2"},
		"ACL SETUSER": {"acl setuser app", ">hunter2"},
		"":            {" ", "hunter2"},
	} {
		var traced string
		err := conn.Do(trace.With(t.Context(), func(line string) { traced = line }), command...).Err
		if failure, ok := errors.AsType[*cluster.CommandError](err); !ok || failure.Command != want || !strings.HasSuffix(traced, "ms "+want+" (1 failed)") {
			t.Errorf("%q: got %v, and the trace %q", command, err, traced)
		}
	}
}

func TestACommandIsNotUnavailableForLackOfMemory(t *testing.T) {
	t.Parallel()
	server := testbed.Start(t, testbed.Spec{Standalone: true, Config: []string{"maxmemory 1"}})
	err := newClient(t, cluster.Options{}).Dial(server.Address).Do(t.Context(), "SET", "key", "value").Err
	if !cluster.Refused(err, "OOM") || cluster.Unavailable(err) {
		t.Errorf("got %v, unavailable: %t", err, cluster.Unavailable(err))
	}
}

func TestLock(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 3})
	holder, snapshot := c.Observe()
	rival, _ := c.Observe()
	refused := func() {
		t.Helper()
		if _, _, err := rival.Lock(t.Context(), snapshot); !errors.Is(err, cluster.ErrLocked) {
			t.Fatalf("a rival got %v", err)
		}
	}

	held, release, err := holder.Lock(t.Context(), snapshot)
	testbed.Must(t, err)
	refused()
	c.Masters[0].Must("CLIENT", "KILL", "TYPE", "pubsub")
	refused()
	if held.Err() != nil || c.Keys() != 0 {
		t.Fatalf("the lock ended with %v, and wrote %d keys", held.Err(), c.Keys())
	}
	release()

	held, release, err = rival.Lock(t.Context(), snapshot)
	testbed.Must(t, err)
	defer release()
	testbed.Eventually(t, func() error {
		for _, node := range c.Masters {
			node.Must("CLIENT", "KILL", "TYPE", "pubsub")
		}
		if cause := context.Cause(held); !errors.Is(cause, cluster.ErrLockLost) {
			return fmt.Errorf("the holder's context has the cause %w", cause)
		}
		return nil
	})
}

func TestALiveHoldersLockOutlastsItsTerm(t *testing.T) {
	t.Parallel()
	for _, config := range []string{"", `rename-command HELLO ""`} { // the second is as Redis 5, which refuses the heartbeat
		t.Run(config, func(t *testing.T) {
			t.Parallel()
			c := testbed.NewCluster(t, testbed.Layout{Masters: 1, Spec: testbed.Spec{Config: []string{config}}})
			holder, snapshot := c.Observe()
			rival, _ := c.Observe()
			const term = 3 * time.Second
			held, release, err := holder.Lock(lease.WithTerm(t.Context(), term), snapshot)
			testbed.Must(t, err)
			defer release()
			for start := time.Now(); time.Since(start) < term+2*time.Second; {
				if _, _, err := rival.Lock(t.Context(), snapshot); !errors.Is(err, cluster.ErrLocked) || held.Err() != nil {
					t.Fatalf("a rival got %v, and the holder %v", err, context.Cause(held))
				}
			}
		})
	}
}
