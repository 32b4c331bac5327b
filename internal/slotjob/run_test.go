package slotjob_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/slotjob"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

var record = flag.Bool("record", false, "rewrite the recordings of the server under test")

const recordings = "../../testdata/atomic"

var errInterrupted = errors.New("interrupted")

// story is something that can happen to a job that moves slots 0-99.
type story struct {
	name   string
	stage  func(t *testing.T, source, target *testbed.Server)
	cancel bool // once the job is seen to run
	ended  func(error) bool
}

func hasFailed(err error) bool {
	failure, ok := errors.AsType[*slotjob.FailedError](err)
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

// speaker is one end of a job. Its replies come from exchange.
type speaker struct {
	name     string
	conn     cluster.Conn
	exchange func(node string, command []string) testbed.Exchange
}

func (s speaker) Do(ctx context.Context, command ...string) cluster.Reply {
	return s.conn.Do(context.WithoutCancel(ctx), s.exchange(s.name, command).Replay()...)
}

// tell runs a story, and checks that it leaves no job going.
func (s story) tell(t *testing.T, dialect slotjob.Dialect, targetID cluster.NodeID, exchange func(string, []string) testbed.Exchange) {
	t.Helper()
	client := cluster.NewClient(cluster.Options{})
	defer client.Close()
	conn := client.Dial(testbed.Start(t, testbed.Spec{Standalone: true}).Address)
	ctx, interrupt := context.WithCancelCause(t.Context())
	defer interrupt(nil)
	asked := 0
	counting := func(node string, command []string) testbed.Exchange {
		if asked++; s.cancel && asked == 3 { // the list, the start, and the list again
			interrupt(errInterrupted)
		}
		return exchange(node, command)
	}
	source, target := speaker{"source", conn, counting}, speaker{"target", conn, counting}
	slots := cluster.SlotsIn(cluster.SlotRange{First: 0, Last: 99})
	if err := (slotjob.Order{Dialect: dialect, Source: source, Target: target, TargetID: targetID, Slots: slots}).Run(ctx); !s.ended(err) {
		t.Fatalf("the job ended with %v", err)
	}
	driver := map[slotjob.Dialect]speaker{slotjob.Valkey: source, slotjob.Redis: target}[dialect]
	jobs, err := dialect.List(t.Context(), driver)
	if err != nil || slices.ContainsFunc(jobs, func(j slotjob.Job) bool { return j.Active() || !j.Slots.Equal(slots) }) {
		t.Errorf("got the jobs %+v and %v", jobs, err)
	}
}

func TestJobsOnTheServerUnderTest(t *testing.T) {
	version := testbed.Version(t)
	dialect := slotjob.DialectOf(version)
	testbed.Needs(t, "atomic slot migration", dialect != slotjob.None)
	for _, story := range stories() {
		t.Run(story.name, func(t *testing.T) {
			t.Parallel()
			c := testbed.NewCluster(t, testbed.Layout{Spec: testbed.Spec{Proxied: true}, Masters: 2})
			c.Load(5000, 10)
			servers := map[string]*testbed.Server{"source": c.Masters[0], "target": c.Masters[1]}
			story.stage(t, servers["source"], servers["target"])
			var exchanges []testbed.Exchange
			story.tell(t, dialect, servers["target"].ID, func(node string, command []string) testbed.Exchange {
				exchanges = append(exchanges, servers[node].Record(node, command))
				return exchanges[len(exchanges)-1]
			})
			if moved := servers["target"].Slots().Has(0); moved != (story.name == "success") {
				t.Errorf("the target has the slots %s", servers["target"].Slots())
			}
			if *record {
				dir := filepath.Join(recordings, strings.ToLower(strings.ReplaceAll(version.String(), " ", "-")))
				testbed.Must(t, os.MkdirAll(dir, 0o750))
				testbed.WriteRecording(t, filepath.Join(dir, story.name+".json"), withoutRepeatedPolls(exchanges))
			}
		})
	}
}

func withoutRepeatedPolls(exchanges []testbed.Exchange) []testbed.Exchange {
	var kept []testbed.Exchange
	for i, e := range exchanges {
		// The last few are no polls, though they may look the same.
		if i < 3 || i >= len(exchanges)-4 || fmt.Sprint(e) != fmt.Sprint(exchanges[i-1]) {
			kept = append(kept, e)
		}
	}
	return kept
}

func TestJobsAsRecorded(t *testing.T) {
	for server, dialect := range map[string]slotjob.Dialect{"valkey-9.1.0": slotjob.Valkey, "redis-8.6.2": slotjob.Redis} {
		for _, story := range stories() {
			t.Run(server+"/"+story.name, func(t *testing.T) {
				t.Parallel()
				left := testbed.ReadRecording(t, filepath.Join(recordings, server, story.name+".json"))
				start := left[1].Command
				story.tell(t, dialect, cluster.NodeID(start[len(start)-1]), func(node string, command []string) testbed.Exchange {
					if len(left) == 0 || left[0].Node != node || !slices.Equal(left[0].Command, command) {
						t.Fatalf("%s was sent %q, and the recording goes on with %s", node, command, left)
					}
					next := left[0]
					left = left[1:]
					return next
				})
				if len(left) > 0 {
					t.Errorf("these were never sent: %s", left)
				}
			})
		}
	}
}
