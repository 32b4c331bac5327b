package atomicmigration_test

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/move/atomicmigration"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

var errInterrupted = errors.New("interrupted")

// story is something that can happen to a job that moves slots 0-99.
type story struct {
	name   string
	stage  func(t *testing.T, source, target *testbed.Server)
	cancel bool // once the job is seen to run
	ended  func(error) bool
}

func hasFailed(err error) bool {
	failure, ok := errors.AsType[*atomicmigration.FailedError](err)
	return ok && len(failure.Reason) > len("failed")
}

func stories() []story {
	meddle := func(verdict func() testbed.Verdict, servers ...*testbed.Server) {
		for _, server := range servers {
			server.Proxy.SetJudge(func(command []string) testbed.Verdict {
				if len(command) > 1 && strings.EqualFold(command[1], "SYNCSLOTS") {
					return verdict()
				}
				return testbed.Pass
			})
		}
	}
	return []story{
		{name: "success", stage: func(*testing.T, *testbed.Server, *testbed.Server) {}, ended: func(err error) bool { return err == nil }},
		{name: "refusal", ended: hasFailed, stage: func(_ *testing.T, source, target *testbed.Server) {
			target.Must("CLUSTER", "SETSLOT", 500, "IMPORTING", string(source.ID))
			source.Must("CLUSTER", "SETSLOT", 500, "MIGRATING", string(target.ID))
		}},
		{name: "failure", ended: hasFailed, stage: func(_ *testing.T, source, target *testbed.Server) {
			meddle(func() testbed.Verdict { return testbed.CutBefore }, source, target)
		}},
		{name: "cancel", cancel: true, ended: func(err error) bool { return errors.Is(err, errInterrupted) }, stage: func(t *testing.T, source, target *testbed.Server) {
			meddle(func() testbed.Verdict {
				<-t.Context().Done()
				return testbed.CutBefore
			}, source, target)
		}},
	}
}

// watched is one end of a job, with a function that is called before each command.
type watched struct {
	conn   cluster.Conn
	before func()
}

func (w watched) Do(ctx context.Context, command ...string) cluster.Reply {
	w.before()
	return w.conn.Do(context.WithoutCancel(ctx), command...)
}

func TestNoJobIsLeftRunning(t *testing.T) {
	dialect := atomicmigration.DialectOf(testbed.Version(t))
	testbed.Needs(t, "atomic slot migration", dialect != atomicmigration.None)
	for _, story := range stories() {
		t.Run(story.name, func(t *testing.T) {
			t.Parallel()
			c := testbed.NewCluster(t, testbed.Layout{Spec: testbed.Spec{Proxied: true}, Masters: 2})
			c.Load(5000, 10)
			story.stage(t, c.Masters[0], c.Masters[1])
			client, _ := c.Observe()
			ctx, interrupt := context.WithCancelCause(t.Context())
			defer interrupt(nil)
			asked := 0
			count := func() {
				if asked++; story.cancel && asked == 3 { // the list, the start, and the list again
					interrupt(errInterrupted)
				}
			}
			source, target := watched{client.Dial(c.Masters[0].Address), count}, watched{client.Dial(c.Masters[1].Address), count}
			slots := cluster.SlotsIn(cluster.SlotRange{First: 0, Last: 99})

			if err := (atomicmigration.Order{Dialect: dialect, Source: source, Target: target, TargetID: c.Masters[1].ID, Slots: slots}).Run(ctx); !story.ended(err) {
				t.Fatalf("the job ended with %v", err)
			}
			jobs, err := dialect.List(t.Context(), map[atomicmigration.Dialect]watched{atomicmigration.Valkey: source, atomicmigration.Redis: target}[dialect])
			if err != nil || slices.ContainsFunc(jobs, func(j atomicmigration.Job) bool { return j.Active() || !j.Slots.Equal(slots) }) {
				t.Errorf("got the jobs %+v and %v", jobs, err)
			}
			if moved := c.Masters[1].Slots().Has(0); moved != (story.name == "success") {
				t.Errorf("the target has the slots %s", c.Masters[1].Slots())
			}
		})
	}
}
