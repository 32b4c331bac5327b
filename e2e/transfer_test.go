package e2e

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/rcm-cli/rcm/internal/testbed"
)

type transferResult struct {
	Read, Copied, Skipped, Expired, Strays, Failed int64
	Present                                        int64 `json:"already_present"`
	Deleted, Verified, Different, Unserved         int64
	Written                                        *bool `json:"source_written"`
	Libraries                                      []string
	Problems                                       []struct{ Key, Library, Reason string }
}

// transferred reads the counts of an import or restore, which must add up.
func transferred(r result) transferResult {
	r.t.Helper()
	c := decode[ignored, transferResult](r).Result
	if c.Read != c.Copied+c.Present+c.Skipped+c.Expired+c.Strays+c.Failed {
		r.t.Fatalf("the counts do not add up: %s", r)
	}
	return c
}

func wantCount(t *testing.T, what string, got, want int64) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %d, want %d", what, got, want)
	}
}

// sameLines compares what two programs printed, in any order.
func sameLines(t *testing.T, got, want result) {
	t.Helper()
	if diff := cmp.Diff(slices.Sorted(strings.Lines(want.stdout)), slices.Sorted(strings.Lines(got.stdout))); diff != "" {
		t.Fatalf("the output differs (-want +got):\n%s", diff)
	}
}

// receiver is a cluster that the subtests of one test fill in turn.
type receiver struct{ *testbed.Cluster }

func newReceiver(t *testing.T, spec testbed.Spec) receiver {
	t.Helper()
	return receiver{testbed.NewCluster(t, testbed.Layout{Spec: spec, Masters: 3})}
}

// run gives a subtest the empty cluster.
func (c receiver) run(t *testing.T, name string, test func(*testing.T)) {
	t.Helper()
	t.Run(name, func(t *testing.T) {
		c.each("FLUSHALL")
		for _, master := range c.Masters {
			master.Do(t.Context(), "FUNCTION", "FLUSH") // unknown before Redis 7
		}
		test(t)
	})
}

func (c receiver) each(command ...any) {
	for _, master := range c.Masters {
		master.Must(command...)
	}
}

// configure changes a setting until the test ends.
func (c receiver) configure(t *testing.T, name, value string) {
	t.Helper()
	before := c.Masters[0].ConfigGet(t.Context(), name).Val()[name]
	c.each("CONFIG", "SET", name, value)
	t.Cleanup(func() { c.each("CONFIG", "SET", name, before) })
}

func (c receiver) importing(t *testing.T, args ...string) *process {
	t.Helper()
	return command(t, append([]string{"import", c.Addr(), "--json"}, args...)...)
}

func standalone(t *testing.T, config ...string) *testbed.Server {
	t.Helper()
	return testbed.Start(t, testbed.Spec{Standalone: true, Config: config})
}

// gate holds rcm at a known point of its talk with one server.
type gate struct {
	flag    string // routes rcm through the gate
	reached chan struct{}
	open    func()
}

// newGate holds back the nth and all later commands of the given name.
func newGate(t *testing.T, server *testbed.Server, name string, nth int64) gate {
	t.Helper()
	proxy, opened := testbed.NewProxy(t, server.Address), make(chan struct{})
	g := gate{"--address-map=" + server.Addr() + "=" + proxy.Address.String(), make(chan struct{}), sync.OnceFunc(func() { close(opened) })}
	t.Cleanup(g.open)
	var seen atomic.Int64
	proxy.SetJudge(func(command []string) testbed.Verdict {
		if strings.EqualFold(command[0], name) {
			n := seen.Add(1)
			if n == nth {
				close(g.reached)
			}
			if n >= nth {
				<-opened
			}
		}
		return testbed.Pass
	})
	return g
}

func (g gate) await(t *testing.T, p *process) {
	t.Helper()
	select {
	case <-g.reached:
	case <-time.After(testbed.MaxWait):
		t.Fatalf("rcm never reached the gate: %s", p.wait())
	}
}

const greeter = "#!lua name=greeter\nredis.register_function('greet', function() return 'hello' end)"
