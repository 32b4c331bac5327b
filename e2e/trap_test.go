package e2e

import (
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rcm-cli/rcm/internal/move/atomicmigration"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// side is an end of a move.
type side int

const (
	theSource side = iota
	theTarget
)

func (s side) String() string { return [...]string{"source", "target"}[s] }

// step is a command of the protocol, as the proxy of one end sees it.
type step struct {
	name  string
	at    side
	words []string // the command has all of them
	lua   string   // a part of its script
	after *step    // if the same command is also sent earlier

	repeats bool // it is sent for each slot
	byNode  bool // the other end sends it, not rcm
	atomic  bool // it belongs to atomic migration
	copies  bool // it belongs to a move by copying
	aside   bool // the move goes on while it is held back
}

var (
	stepLock        = step{name: "lock", at: theSource, words: []string{"SUBSCRIBE"}}
	stepCount       = step{name: "count", at: theSource, words: []string{"COUNTKEYSINSLOT"}, repeats: true}
	stepPreflight   = step{name: "preflight", at: theSource, words: []string{"MIGRATE", "COPY"}}
	stepBump        = step{name: "bump", at: theTarget, words: []string{"BUMPEPOCH"}}
	stepImporting   = step{name: "importing", at: theTarget, words: []string{"SETSLOT", "IMPORTING"}, repeats: true}
	stepList        = step{name: "list", at: theSource, words: []string{"GETKEYSINSLOT"}, after: &stepImporting, repeats: true}
	stepMigrating   = step{name: "migrating", at: theSource, words: []string{"SETSLOT", "MIGRATING"}, repeats: true}
	stepMigrate     = step{name: "migrate", at: theSource, words: []string{"MIGRATE"}, after: &stepMigrating, repeats: true}
	stepRestore     = step{name: "restore", at: theTarget, words: []string{"RESTORE-ASKING"}, after: &stepMigrating, repeats: true, byNode: true}
	stepListAgain   = step{name: "list again", at: theSource, words: []string{"GETKEYSINSLOT"}, after: &stepMigrating, repeats: true}
	stepClusterInfo = step{name: "cluster info", at: theSource, words: []string{"CLUSTER", "INFO"}, after: &stepMigrating}
	stepClaim       = step{name: "claim", at: theTarget, words: []string{"SETSLOT", "NODE"}, repeats: true}
	stepRelease     = step{name: "release", at: theSource, words: []string{"SETSLOT", "NODE"}, repeats: true}
	stepVerify      = step{name: "verify", at: theSource, words: []string{"CLUSTER", "NODES"}, after: &stepRelease}

	protocol = []step{
		stepLock, stepCount, stepPreflight, stepBump, stepImporting, stepList, stepMigrating,
		stepMigrate, stepRestore, stepListAgain, stepClusterInfo, stepClaim, stepRelease, stepVerify,
	}
)

// The steps of a move by copying.
var (
	stepToken       = step{name: "token", at: theSource, words: []string{"HSET", "live"}, repeats: true, copies: true}
	stepFirstStore  = step{name: "first store", at: theTarget, words: []string{"EVAL", "empty"}, copies: true}
	stepTrack       = step{name: "track", at: theSource, words: []string{"TRACKING", "BCAST"}, copies: true}
	stepRead        = step{name: "read", at: theSource, words: []string{"MGET"}, after: &stepTrack, repeats: true, copies: true}
	stepStore       = step{name: "store", at: theTarget, words: []string{"EVAL", "filled"}, copies: true}
	stepPause       = step{name: "pause", at: theSource, words: []string{"PAUSE"}, after: &stepTrack, copies: true}
	stepMark        = step{name: "mark", at: theTarget, words: []string{"EVAL", "marked"}, copies: true}
	stepUnpause     = step{name: "unpause", at: theSource, words: []string{"UNPAUSE"}, after: &stepMark, copies: true}
	stepSwitch      = step{name: "switch", at: theSource, words: []string{"EVAL"}, after: &stepUnpause, copies: true}
	stepBeforeClaim = step{name: "before the claim", at: theTarget, words: []string{"EVAL"}, lua: "'NODE'", copies: true}
	stepEndOfSwitch = step{name: "end of the switch", at: theSource, words: []string{"EXEC"}, after: &stepUnpause, copies: true}
)

func copyProtocol(version cluster.Version) []step {
	steps := []step{
		stepToken, stepFirstStore, stepTrack, stepRead, stepStore, stepPause, stepMark, stepUnpause, stepSwitch, stepBeforeClaim,
		{name: "release", at: theSource, words: []string{"SETSLOT", "NODE"}, repeats: true, copies: true},
		{name: "remove tokens", at: theTarget, words: []string{"RESTORE-ASKING", "ABSTTL"}, repeats: true, copies: true},
	}
	if compat.SharesPause.In(version) || compat.PublishSkipsRedirect.In(version) { // the switch is in a transaction
		return append(steps, stepEndOfSwitch)
	}
	return steps
}

// atomicProtocol returns the steps of a server's atomic migration, if it has one.
func atomicProtocol(version cluster.Version) []step {
	start, stream := step{name: "start job", atomic: true}, step{name: "snapshot", atomic: true, byNode: true}
	watch := step{name: "watch job", atomic: true, aside: true, after: &start}
	switch atomicmigration.DialectOf(version) {
	case atomicmigration.Valkey:
		start.at, start.words = theSource, []string{"MIGRATESLOTS"}
		stream.at, stream.words = theTarget, []string{"SNAPSHOT-EOF"}
		watch.at, watch.words = theSource, []string{"GETSLOTMIGRATIONS"}
	case atomicmigration.Redis:
		start.at, start.words = theTarget, []string{"MIGRATION", "IMPORT"}
		stream.at, stream.words = theSource, []string{"RDBCHANNEL"}
		watch.at, watch.words = theTarget, []string{"MIGRATION", "STATUS"}
	default:
		return nil
	}
	return []step{start, stream, watch}
}

func hasWords(command []string, words ...string) bool {
	return !slices.ContainsFunc(words, func(word string) bool {
		return !slices.ContainsFunc(command, func(got string) bool { return strings.EqualFold(got, word) })
	})
}

// ends are the masters that a move is between.
type ends [2]*testbed.Server

// tap shows a judge every command that reaches a proxied cluster.
type tap struct{ judge atomic.Pointer[judge] }

type judge func(at *testbed.Server, command []string) testbed.Verdict

func newTap(c *testbed.Cluster) *tap {
	tap := &tap{}
	for _, server := range c.Members() {
		server.Proxy.SetJudge(func(command []string) testbed.Verdict {
			if judge := tap.judge.Load(); judge != nil {
				return (*judge)(server, command)
			}
			return testbed.Pass
		})
	}
	return tap
}

// of has only the commands of one step judged.
func (s step) of(ends ends, decide func(command []string) testbed.Verdict) judge {
	var due atomic.Bool
	var earlier judge
	if s.after != nil {
		earlier = s.after.of(ends, func([]string) testbed.Verdict {
			due.Store(true)
			return testbed.Pass
		})
	}
	return func(at *testbed.Server, command []string) testbed.Verdict {
		if earlier != nil {
			earlier(at, command)
		}
		if (s.after == nil || due.Load()) && at == ends[s.at] && hasWords(command, s.words...) && (s.lua == "" || strings.Contains(command[1], s.lua)) {
			return decide(command)
		}
		return testbed.Pass
	}
}

func (t *tap) set(judge judge) { t.judge.Store(&judge) }

// trap holds one command back. Meanwhile no other gets through that moves keys or slots.
type trap struct {
	step     step
	caught   chan struct{}
	released chan struct{}
	once     sync.Once
	verdict  testbed.Verdict
	sent     sync.Map // the words of every MIGRATE that has reached the source's proxy
}

// trap catches the nth command of a step.
func (t *tap) trap(test *testing.T, ends ends, s step, nth int) *trap {
	tr := &trap{step: s, caught: make(chan struct{}), released: make(chan struct{})}
	test.Cleanup(func() { tr.release(testbed.CutBefore) })
	var seen atomic.Int64
	catch := s.of(ends, func([]string) testbed.Verdict {
		if seen.Add(1) != int64(nth) {
			return testbed.Pass
		}
		close(tr.caught)
		<-tr.released
		return tr.verdict
	})
	t.set(func(at *testbed.Server, command []string) testbed.Verdict {
		if at == ends[theSource] && hasWords(command, "MIGRATE") {
			for _, word := range command {
				tr.sent.Store(word, true)
			}
		}
		if seen.Load() < int64(nth) {
			return catch(at, command)
		}
		if hasWords(command, "SETSLOT") || hasWords(command, "MIGRATE") || hasWords(command, "EVAL") {
			<-tr.released
		}
		return testbed.Pass
	})
	return tr
}

func (tr *trap) await(r *running) {
	r.t.Helper()
	select {
	case <-tr.caught:
	case <-r.ended:
		r.t.Fatalf("the step %q never came: %s", tr.step.name, r.wait())
	}
}

func (tr *trap) release(verdict testbed.Verdict) {
	tr.once.Do(func() {
		tr.verdict = verdict
		close(tr.released)
	})
}

// running is a process whose end can be waited for together with something else.
type running struct {
	*process
	ended chan struct{}

	mu sync.Mutex // for stderr
}

func (p *process) background() *running {
	p.t.Helper()
	r := &running{process: p, ended: make(chan struct{})}
	p.Stderr = r
	p.start()
	go func() {
		_ = p.Wait() // wait reports it
		close(r.ended)
	}()
	return r
}

func (r *running) Write(text []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.stderr.Write(text)
}

// awaitWordsOrEnd waits until stderr has one of the texts or the process has ended, and
// reports which.
func (r *running) awaitWordsOrEnd(texts ...string) (said bool) {
	for {
		select {
		case <-r.ended: // at its deadline, if not before
			return false
		case <-time.After(10 * time.Millisecond):
		}
		r.mu.Lock()
		said = slices.ContainsFunc(texts, func(text string) bool { return strings.Contains(r.stderr.String(), text) })
		r.mu.Unlock()
		if said {
			return true
		}
	}
}

func (r *running) awaitWords(text string) {
	r.t.Helper()
	if !r.awaitWordsOrEnd(text) {
		r.t.Fatalf("want %q while it runs, but %s", text, r.wait())
	}
}

func (r *running) signal(signal os.Signal) {
	r.t.Helper()
	testbed.Must(r.t, r.Process.Signal(signal))
}

// kill is kill -9.
func (r *running) kill() {
	r.t.Helper()
	r.signal(os.Kill)
	<-r.ended
}

func (r *running) wait() result {
	r.t.Helper()
	<-r.ended
	return r.process.wait()
}
