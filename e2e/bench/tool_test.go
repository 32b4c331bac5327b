//go:build bench

package bench

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rcm-cli/rcm/internal/testbed"
)

const runTimeout = 10 * time.Minute

// toolKind says how a tool is told what to do.
type toolKind int

const (
	rcm toolKind = iota
	otherRcm
	redisCLI
	shakeSync
	shakeScan
	shakeFollow
	idle
)

type tool struct {
	kind  toolKind
	name  string
	path  string // empty if the environment names none
	flags []string
}

func (tl tool) with(flags ...string) tool {
	tl.flags = slices.Concat(tl.flags, flags)
	return tl
}

// sample is what one run measured. A figure that does not apply is zero.
type sample struct {
	elapsed    time.Duration
	peakMemory int64
	floor      time.Duration // the servers' CPU time, over the cores
	clientFigures
	followFigures
	growFigures
}

// clientFigures are what the application saw during a move.
type clientFigures struct {
	failedCalls  int
	p99, slowest time.Duration
}

// run times the tool. The arguments are rcm's, and others are respelled for
// redis-cli, whose options differ only by their prefix.
func (tl tool) run(t *testing.T, args ...string) sample { return tl.runDuring(t, nil, args...) }

// runDuring kills the tool once during has returned, unless that is nil.
func (tl tool) runDuring(t *testing.T, during func(), args ...string) sample {
	switch tl.kind {
	case rcm:
		args = append(args, strings.Fields(*rcmFlags)...)
	case redisCLI:
		args = append([]string{"--cluster"}, args...)
		for i, arg := range args[1:] {
			if option, ok := strings.CutPrefix(arg, "--"); ok {
				args[1+i] = "--cluster-" + option
			}
		}
	case otherRcm, shakeSync, shakeScan, shakeFollow, idle:
	}
	ctx, cancel := context.WithTimeout(t.Context(), runTimeout)
	defer cancel()
	// A pipe would make this process compete for the cores.
	output, err := os.Create(filepath.Join(t.TempDir(), "output"))
	testbed.Must(t, err)
	defer output.Close()
	command := exec.CommandContext(ctx, tl.path, append(args, tl.flags...)...)
	command.Stdout, command.Stderr = output, output

	start := time.Now()
	testbed.Must(t, command.Start())
	peak := make(chan int64, 1)
	go func() { peak <- watchMemory(ctx, command.Process.Pid) }()
	t.Cleanup(func() {
		if t.Failed() { // perhaps later: a peer can exit 0 with its work undone
			text, _ := os.ReadFile(output.Name()) // the failure says enough without it
			t.Logf("%.300s\n%s", command, text[max(0, len(text)-2000):])
		}
	})
	if during != nil {
		during()
		testbed.Must(t, command.Process.Kill())
	}
	if err := command.Wait(); during == nil {
		testbed.Must(t, err)
	}
	elapsed := time.Since(start)
	cancel()
	return sample{elapsed: elapsed, peakMemory: <-peak}
}

// watchMemory returns a process's peak resident size, or 0 without /proc. The
// figure that wait(2) gives would include this process, which the child began as.
func watchMemory(ctx context.Context, pid int) (peak int64) {
	for interval := time.Millisecond; ; interval = min(interval*5/4, 50*time.Millisecond) {
		status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid)) // it may have ended
		if _, rest, found := strings.Cut(string(status), "VmHWM:"); found {
			kibibytes, _ := strconv.ParseInt(strings.Fields(rest)[0], 10, 64)
			peak = kibibytes << 10
		}
		select {
		case <-ctx.Done():
			return peak
		case <-time.After(interval):
		}
	}
}
