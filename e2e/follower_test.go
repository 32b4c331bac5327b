package e2e

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

const caughtUp = "Caught up"

// follower is an rcm, such as an import that follows writes, whose messages can be read while it runs.
type follower struct {
	*process

	mu       sync.Mutex
	messages bytes.Buffer
	seen     int // how much of them await has passed
}

func (c receiver) following(t *testing.T, args ...string) *follower {
	t.Helper()
	return (&follower{process: c.importing(t, args...)}).listen()
}

// listen starts the process.
func (f *follower) listen() *follower {
	t := f.t
	f.Stderr = io.MultiWriter(f.Stderr, f)
	f.start()
	t.Cleanup(func() {
		if f.ProcessState == nil { // the next subtest must have the cluster to itself
			t.Logf("still running: %s", f.kill())
		}
	})
	return f
}

func (f *follower) Write(p []byte) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.messages.Write(p)
}

// await waits for a message that comes after the last one awaited.
func (f *follower) await(text string) *follower {
	f.t.Helper()
	testbed.Eventually(f.t, func() error {
		f.mu.Lock()
		defer f.mu.Unlock()
		at := strings.Index(f.messages.String()[f.seen:], text)
		if at < 0 {
			return fmt.Errorf("rcm has not said %q", text)
		}
		f.seen += at + len(text)
		return nil
	})
	return f
}

func (f *follower) hasSaid(text string) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return strings.Contains(f.messages.String(), text)
}

func (f *follower) kill() result {
	_ = f.Process.Kill() // it may have ended
	return f.wait()
}

func (f *follower) interrupt() result {
	f.t.Helper()
	testbed.Must(f.t, f.Process.Signal(os.Interrupt))
	return f.wait().exits(130)
}

type followResult struct {
	Changes, Removed, Rescans, Repaired int64
	Equal                               bool
	CutOver                             bool    `json:"cut_over"`
	Pause                               float64 `json:"pause_ms"`
	Reopen                              []string
}

func (r result) followed() followResult {
	r.t.Helper()
	return decode[ignored, struct{ Follow followResult }](r).Result.Follow
}

// wantEqual also fails if rcm's last comparison has had to repair what following had missed.
func (r result) wantEqual() result {
	r.t.Helper()
	if f := r.followed(); !f.Equal || f.Repaired > 0 {
		r.t.Fatalf("want equal sides and no repair, but %s", r)
	}
	return r
}

// awaitCopyOf waits until the cluster holds just what the servers do.
func (c receiver) awaitCopyOf(t *testing.T, servers ...*testbed.Server) {
	t.Helper()
	testbed.Eventually(t, func() error {
		want, err := testbed.ReadContents(servers...)
		if err != nil {
			return err
		}
		got, err := testbed.ReadContents(c.Owners()...)
		if err != nil {
			return err
		}
		return want.Compare(got)
	})
}
