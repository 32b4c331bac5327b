package e2e

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/server/sandbox"
	"github.com/rcm-cli/rcm/internal/testbed"
)

// sandboxSite is a directory and a run of free ports, cleared when the test ends.
type sandboxSite struct {
	t           *testing.T
	dir         string
	port, ports int
}

func newSandboxSite(t *testing.T, ports int) sandboxSite {
	t.Helper()
	s := sandboxSite{t, filepath.Join(t.TempDir(), "sandbox"), testbed.Ports(t, ports), ports}
	t.Cleanup(func() {
		_, err := sandbox.Down(context.WithoutCancel(t.Context()), s.dir)
		testbed.Must(t, err)
	})
	return s
}

func (s sandboxSite) up(flags ...string) *process {
	return command(s.t, append([]string{"sandbox", "up", "--dir", s.dir, "--port", strconv.Itoa(s.port), "--server", testbed.Binary(s.t)}, flags...)...)
}

func (s sandboxSite) down(flags ...string) result {
	return rcm(s.t, append([]string{"sandbox", "down", "--dir", s.dir}, flags...)...)
}

func (s sandboxSite) addr(node int) string { return fmt.Sprint("127.0.0.1:", s.port+node) }

func (s sandboxSite) firstNodeDir() string { return filepath.Join(s.dir, fmt.Sprint("node-", s.port)) }

func (s sandboxSite) ask(node int, command ...string) result {
	return redisCLI(s.t, append([]string{"-c", "-p", strconv.Itoa(s.port + node)}, command...)...).run()
}

func (s sandboxSite) expectNoServers() {
	s.t.Helper()
	for node := range s.ports {
		s.ask(node, "PING").exits(1)
	}
}

func (s sandboxSite) expectNoTrace() {
	s.t.Helper()
	s.expectNoServers()
	if _, err := os.Stat(s.dir); !errors.Is(err, fs.ErrNotExist) {
		s.t.Fatalf("%s is there (%v)", s.dir, err)
	}
}

func TestSandboxUpAndDown(t *testing.T) {
	t.Parallel()
	site := newSandboxSite(t, 7)
	type plan struct{ Masters, Replicas, Spares []string }
	planned := decode[plan, ignored](site.up("--spare", "1", "--dry-run", "--json").run().ok()).Plan
	site.expectNoTrace()

	made := decode[ignored, createdLayout](site.up("--spare", "1", "--json").env("REDISCLI_AUTH=for-another-cluster").run().ok()).Result
	if len(made.Shards) != 3 || len(planned.Spares) != 1 || planned.Spares[0] != site.addr(6) {
		t.Fatalf("planned %+v and made %+v", planned, made)
	}
	for i, shard := range made.Shards {
		if shard.Master.Address != planned.Masters[i] || shard.Replicas[0].Address != planned.Replicas[i] {
			t.Fatalf("planned %+v and made %+v", planned, made)
		}
		site.ask(i+3, "INFO", "replication").says("master_link_status:up")
	}
	site.ask(0, "SET", "username", "ada").says("OK")
	redisCLI(t, "--cluster", "check", site.addr(0)).run().ok().says("1 keys in 3 masters")
	site.ask(6, "CLUSTER", "INFO").says("cluster_known_nodes:1\r")

	site.up().run().exits(1).says("already holds a sandbox", "rcm sandbox down")
	site.down("--dry-run").ok().says("Stop 7 servers")
	site.ask(0, "GET", "username").says("ada")
	site.down().ok().says("Stopped 7 servers")
	site.expectNoTrace()
	site.down().ok().says("No sandbox")
}

func TestSandboxDownEndsOnlyWhatUpStarted(t *testing.T) {
	t.Parallel()
	site := newSandboxSite(t, 2)
	site.up("--masters", "0", "--spare", "2").run().ok().says(site.addr(1), "spare", "down --dir "+site.dir)
	notes := filepath.Join(site.dir, "notes.txt")
	testbed.Must(t, os.WriteFile(notes, nil, 0o600))

	// One server has ended, and its process ID has passed to another.
	site.ask(0, "SHUTDOWN", "NOSAVE")
	bystander := testbed.Start(t, testbed.Spec{Standalone: true})
	testbed.Eventually(t, func() error {
		if plan := site.down("--dry-run").ok(); !strings.Contains(plan.stdout, "Stop 1 server ") {
			return errors.New(plan.String())
		}
		return nil
	})
	testbed.Must(t, os.WriteFile(filepath.Join(site.firstNodeDir(), "rcm-sandbox.pid"), []byte(bystander.Field("process_id")), 0o600))

	site.down().ok().says("Stopped 1 server ")
	site.expectNoServers()
	bystander.Must("PING")
	if left, err := os.ReadDir(site.dir); err != nil || len(left) != 1 || left[0].Name() != "notes.txt" {
		t.Errorf("want only the notes left, got %v, %v", left, err)
	}
}

func TestSandboxUpLeavesNothingWhenItFails(t *testing.T) {
	t.Parallel()
	site := newSandboxSite(t, 3)
	for _, flags := range []string{"--masters -1", "--masters 0", "--masters 4611686018427387904 --replicas 3 --spare 1", "--port 0", "--port 60000"} {
		site.up(strings.Fields(flags)...).run().exits(2)
	}
	site.up("--server", filepath.Join(site.dir, "missing")).run().exits(1).says("cannot run the server")
	notAServer, err := exec.LookPath("false")
	testbed.Must(t, err)
	site.up("--replicas", "0", "--server", notAServer).run().exits(1).says("stopped at once")

	taken, err := (&net.ListenConfig{}).Listen(t.Context(), "tcp", site.addr(2))
	testbed.Must(t, err)
	site.up("--replicas", "0").run().exits(1).says(fmt.Sprint("port ", site.port+2), "--port")
	testbed.Must(t, taken.Close())
	site.expectNoTrace()

	// Servers take two seconds to serve, so this comes while rcm waits for them.
	up := site.up("--replicas", "0").start()
	testbed.Eventually(t, func() error {
		_, err := os.Stat(site.firstNodeDir())
		return err
	})
	testbed.Must(t, up.Process.Signal(os.Interrupt))
	up.wait().exits(130)
	site.expectNoTrace()
}
