// Package e2e runs the built binary against real servers.
package e2e

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"strings"
	"testing"
	"time"

	"github.com/rcm-cli/rcm/internal/testbed"
)

// rcmPath is the binary under test. TestMain builds it, unless RCM_TEST_BINARY names one.
var rcmPath = os.Getenv("RCM_TEST_BINARY")

func TestMain(m *testing.M) {
	debug.SetGCPercent(400) // the tests read back every key, and are short of CPU rather than memory
	if rcmPath != "" {
		m.Run()
		return
	}
	dir, err := os.MkdirTemp("", "rcm-e2e-")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	rcmPath = filepath.Join(dir, "rcm")
	build := exec.CommandContext(context.Background(), "go", "build", "-buildvcs=false", raceFlag(), "-o", rcmPath, "../cmd/rcm")
	if output, err := build.CombinedOutput(); err != nil {
		panic(fmt.Sprintf("cannot build rcm: %v\n%s", err, output))
	}
	m.Run()
}

// raceFlag gives the programs under test the race detector if RCM_TEST_RACE is set.
// The tests go without: with it, their clients and proxies take most of the CPU.
func raceFlag() string { return fmt.Sprint("-race=", os.Getenv("RCM_TEST_RACE") != "") }

// process is a program to run. Its environment is as bare as cron's.
type process struct {
	*exec.Cmd
	t              *testing.T
	stdout, stderr bytes.Buffer
	started        chan struct{}
}

func newProcess(t *testing.T, path string, args ...string) *process {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 3*testbed.MaxWait)
	t.Cleanup(cancel)
	p := &process{Cmd: exec.CommandContext(ctx, path, args...), t: t, started: make(chan struct{})}
	p.Env = []string{"PATH=" + os.Getenv("PATH"), "GORACE=atexit_sleep_ms=0 halt_on_error=1"}
	p.Stdout, p.Stderr = &p.stdout, &p.stderr
	return p
}

// command prepares rcm, for a test that needs more than the function rcm gives.
func command(t *testing.T, args ...string) *process {
	t.Helper()
	return newProcess(t, rcmPath, args...)
}

// rcm runs the binary to its end, with no input.
func rcm(t *testing.T, args ...string) result {
	t.Helper()
	return command(t, args...).run()
}

// redisCLI prepares the installed redis-cli.
func redisCLI(t *testing.T, args ...string) *process {
	t.Helper()
	return newProcess(t, "redis-cli", args...)
}

func (p *process) input(text string) *process {
	p.Stdin = strings.NewReader(text)
	return p
}

func (p *process) env(settings ...string) *process {
	p.Env = append(p.Env, settings...)
	return p
}

func (p *process) start() *process {
	p.t.Helper()
	testbed.Must(p.t, p.Start())
	close(p.started)
	return p
}

func (p *process) wait() result {
	p.t.Helper()
	if err := p.Wait(); p.ProcessState == nil {
		p.t.Fatal(err)
	}
	r := result{p.t, p.Args[1:], p.ProcessState.ExitCode(), p.stdout.String(), p.stderr.String()}
	ended := time.Now().Format(time.StampMilli)
	p.t.Cleanup(func() { testbed.Keep(p.t, "commands.log", fmt.Sprint("=== ", ended, " ", r)) })
	if strings.Contains(r.stderr, "DATA RACE") || strings.Contains(r.stderr, "\ngoroutine ") {
		p.t.Fatalf("the program crashed: %s", r)
	}
	return r
}

func (p *process) run() result {
	p.t.Helper()
	return p.start().wait()
}

// result is how a program ended. Its checks can be chained.
type result struct {
	t              *testing.T
	args           []string
	code           int
	stdout, stderr string
}

func (r result) String() string {
	return fmt.Sprintf("%q exited %d\n--- stdout\n%.6000s\n--- stderr\n%.6000s", r.args, r.code, r.stdout, r.stderr)
}

func (r result) ok() result {
	r.t.Helper()
	return r.exits(0)
}

func (r result) exits(code int) result {
	r.t.Helper()
	if r.code != code {
		r.t.Fatalf("want exit code %d, but %s", code, r)
	}
	return r
}

// says checks that each text is on stdout or stderr.
func (r result) says(texts ...string) result {
	r.t.Helper()
	for _, text := range texts {
		if !strings.Contains(r.stdout+r.stderr, text) {
			r.t.Fatalf("want %q in the output, but %s", text, r)
		}
	}
	return r
}

// omits checks that no text is on stdout or stderr.
func (r result) omits(texts ...string) result {
	r.t.Helper()
	for _, text := range texts {
		if strings.Contains(r.stdout+r.stderr, text) {
			r.t.Fatalf("want no %q in the output, but %s", text, r)
		}
	}
	return r
}

// document is what --json prints, with a test's own types for plan and result.
type document[Plan, Result any] struct {
	OK       bool
	Command  string
	DryRun   bool `json:"dry_run"`
	Plan     Plan
	Result   Result
	Warnings []string
	Error    struct {
		Code, Message string
		Risks         []struct{ Code, Flag string }
	}
}

// ignored stands for a plan or result that a test does not read.
type ignored = json.RawMessage

func decode[Plan, Result any](r result) document[Plan, Result] {
	r.t.Helper()
	var d document[Plan, Result]
	if err := json.Unmarshal([]byte(r.stdout), &d); err != nil || d.OK != (r.code == 0) {
		r.t.Fatalf("want one JSON document whose ok matches the exit code (%v), but %s", err, r)
	}
	return d
}
