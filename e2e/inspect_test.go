package e2e

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/rcm-cli/rcm/internal/testbed"
)

type named struct{ ID, Address string }

func nameOf(server *testbed.Server) named { return named{string(server.ID), server.Addr()} }

func expectEqual[Value any](t *testing.T, got, want Value) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Fatalf("-want +got:\n%s", diff)
	}
}

// writeProgram returns the path of a new executable file.
func writeProgram(t *testing.T, name string, contents []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	// A child writes it: a file that this process had open while a parallel test forked could not be run.
	newProcess(t, "sh", "-c", `cat >"$0" && chmod +x "$0"`, path).input(string(contents)).run().ok()
	return path
}

func expectFitsTerminal(t *testing.T, screen result) {
	t.Helper()
	for line := range strings.Lines(screen.stdout) {
		if len(strings.TrimSuffix(line, "\n")) > 80 {
			t.Fatalf("want lines of 80 columns at most, but %s", screen)
		}
	}
}

func TestInfoLocateAndCall(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 3, Replicas: 1})
	c.Load(3000, 10)
	t.Run("info", func(t *testing.T) { testInfo(t, c) })
	t.Run("locate", func(t *testing.T) { testLocate(t, c) })
	t.Run("call", func(t *testing.T) { testCall(t, c) })

	dead := c.Replicas[1]
	dead.Kill()
	rcm(t, "info", c.Addr()).ok().says("no answer")
	rcm(t, "locate", c.Addr(), testbed.KeyIn(6000, "")).ok().says("unreachable")
	rcm(t, "call", c.Addr(), "PING").exits(1).says("failed on 1 of 6 nodes", dead.Addr()+": error", c.Addr()+": PONG")
	rcm(t, "--cluster", "call", c.Addr(), "PING").exits(1)
	rcm(t, "call", c.Addr(), "PING", "--only-masters").ok()

	c.Masters[2].Must("CLUSTER", "DELSLOTS", 14315)
	rcm(t, "info", c.Addr()).ok().says("A dot has slots with no owner", "rcm check")
	rcm(t, "locate", c.Addr(), "username").exits(1).says("no master owns slot 14315")
}

func testInfo(t *testing.T, c *testbed.Cluster) {
	type node struct {
		Address, Version, Link string
		Keys                   int64
		MemoryBytes            int64 `json:"memory_bytes"`
	}
	type shard struct {
		Master   node
		Slots    string
		Replicas []node
	}
	info := decode[ignored, struct {
		Keys   int64
		Shards []shard
	}](rcm(t, "info", c.Addr(), "--json").ok()).Result
	expectEqual(t, info.Keys, 3000)
	expectEqual(t, len(info.Shards), 3)
	for i, got := range info.Shards {
		master := c.Masters[i]
		if got.Master.Address != master.Addr() || got.Slots != master.Slots().String() || got.Master.Keys != master.DBSize(t.Context()).Val() ||
			got.Master.MemoryBytes == 0 || got.Master.Version != testbed.Version(t).String() ||
			len(got.Replicas) != 1 || got.Replicas[0].Address != c.Replicas[i].Addr() || got.Replicas[0].Link != "up" {
			t.Errorf("the shard of %s is described as %+v", master, got)
		}
	}

	for setting, wantColour := range map[string]bool{"NO_COLOR=": true, "NO_COLOR=1": false} {
		term := command(t, "info", c.Addr()).env(setting).atTerminal()
		expectFitsTerminal(t, term.wait().ok().says(c.Replicas[2].ID.Short(), "MEMORY", "LAG", "VERSION", "AAAB", "BCCC"))
		expectEqual(t, strings.Contains(term.screen, "\x1b["), wantColour)
	}
	rcm(t, "info", c.Addr(), "--verbose").ok().says(string(c.Replicas[2].ID), "10923-16383")
	rcm(t, "--cluster", "info", c.Addr()).ok().says("| 5461 slots | 1 slaves.", "[OK] 3000 keys in 3 masters.")
}

func testLocate(t *testing.T, c *testbed.Cluster) {
	rcm(t, "locate", c.Addr(), "username").ok().says("14315", c.Masters[2].Addr(), c.Replicas[2].Addr())
	rcm(t, "locate", c.Addr(), "{user 7}:\x1b[2J").ok().says(`hash tag  "user 7"`).omits("\x1b")

	random := rand.New(rand.NewPCG(1, 2)) //nolint:gosec // the same keys every time
	keys := []string{"", "{}", "{}{a}", "{{a}}", "a{b}{c}", "-1"}
	for range 500 {
		key := make([]byte, random.IntN(20))
		for i := range key { // an argument cannot hold a NUL
			key[i] = []byte{'{', '}', byte(1 + random.IntN(255))}[min(random.IntN(8), 2)]
		}
		keys = append(keys, string(key))
	}
	type location struct {
		Slot     int64
		Master   named
		Replicas []named
	}
	found := decode[ignored, struct{ Keys []location }](rcm(t, append([]string{"locate", c.Addr(), "--json", "--"}, keys...)...).ok()).Result.Keys
	for i, key := range keys {
		slot := c.Masters[0].ClusterKeySlot(t.Context(), key).Val()
		shard := slices.IndexFunc([]int64{5460, 10922, 16383}, func(last int64) bool { return slot <= last })
		expectEqual(t, found[i], location{slot, nameOf(c.Masters[shard]), []named{nameOf(c.Replicas[shard])}})
	}
}

func testCall(t *testing.T, c *testbed.Cluster) {
	var want string
	for _, server := range slices.SortedFunc(slices.Values(c.Members()), func(a, b *testbed.Server) int { return a.Address.Compare(b.Address) }) {
		want += fmt.Sprintf("%s: %s\n", server, server.ID)
	}
	for _, entry := range []*testbed.Server{c.Masters[0], c.Replicas[2]} {
		expectEqual(t, rcm(t, "call", entry.Addr(), "CLUSTER", "MYID").ok().stdout, want)
	}

	const setting = "slowlog-log-slower-than"
	rcm(t, "call", c.Addr(), "CONFIG", "SET", setting, "-1", "--only-replicas").ok()
	rcm(t, "call", c.Addr(), "CONFIG", "SET", setting, "5", "--dry-run").ok().says("6 nodes", "dry run")
	rcm(t, "call", c.Addr(), "CONFIG", "SET", setting, "5", "--only-mastres").exits(2)
	rcm(t, "call", c.Addr(), "PING", "--only-masters", "--only-replicas").exits(2)
	type reply struct {
		Role  string
		Reply []string
	}
	replies := decode[ignored, struct{ Replies []reply }](rcm(t, "call", "--json", c.Addr(), "CONFIG", "GET", setting).ok()).Result.Replies
	expectEqual(t, len(replies), 6)
	for _, got := range replies {
		expectEqual(t, got.Reply, []string{setting, map[string]string{"master": "10000", "replica": "-1"}[got.Role]})
	}

	rcm(t, "call", c.Addr(), "--", "ECHO", "--json").ok().says(c.Addr() + ": --json")
	rcm(t, "call", c.Addr(), "ECHO", "\x1b[2J\xff").ok().says(`\x1b[2J\xff`)
	rcm(t, "call", c.Addr(), "ECHO", "\xff", "--json").ok().says(`"base64": "/w=="`)
	rcm(t, "call", c.Addr(), "NO-SUCH-COMMAND").exits(1).says("unknown command", "failed on 6 of 6 nodes")
	rcm(t, "call", c.Addr(), "CONFIG", "SET", "masterauth", "hunter2", "--dry-run", "--json").ok().omits("hunter2")
	rcm(t, "--cluster", "call", c.Addr(), "ECHO", "hello").ok().says(">>> Calling ECHO hello", c.Addr()+": hello")

	expectEqual(t, atTerminal(t, "call", c.Addr(), "PING").wait().ok().stdout, "all 6 nodes: PONG\n")
	atTerminal(t, "call", c.Addr(), "CONFIG", "GET", setting).wait().ok().says("all 3 masters:\n  "+setting, "all 3 replicas:\n  "+setting+"\n  -1\n")
	atTerminal(t, "call", c.Addr(), "PING", "--verbose").wait().ok().says(c.Addr() + ": PONG").omits("all 6")
	atTerminal(t, "--cluster", "call", c.Addr(), "PING").wait().ok().says(c.Addr() + ": PONG").omits("all 6")
	atTerminal(t, "call", c.Addr(), "FLUSHALL", "--only-masters").answer("Run it?", keyCtrlC).wait().exits(130)
	expectEqual(t, c.Keys(), 3000)
}

func TestSetTimeout(t *testing.T) {
	t.Parallel()
	script := fmt.Sprintf("#!/bin/sh\neval exec %q $(sed 's/^/--/' \"$1\")\n", testbed.Binary(t))
	fileless := testbed.Start(t, testbed.Spec{Binary: writeProgram(t, "server", []byte(script))})
	filed := testbed.StartSeveral(t, 2, testbed.Spec{})
	c := testbed.Form(t, append(filed, fileless), nil, nil)
	expectTimeout := func(want string) {
		t.Helper()
		for _, server := range c.Masters {
			expectEqual(t, server.Must("CONFIG", "GET", "cluster-node-timeout"), "[cluster-node-timeout "+want+"]")
		}
	}
	outcomes := func(r result) map[string]string {
		byAddress := map[string]string{}
		for _, node := range decode[ignored, struct {
			Nodes []struct{ Address, Outcome string }
		}](r).Result.Nodes {
			byAddress[node.Address] = node.Outcome
		}
		return byAddress
	}

	for _, bad := range []string{"99", "50ms", "1,5s", "1e4", "", "99999999999"} {
		rcm(t, "set-timeout", c.Addr(), bad).exits(2).says("is no timeout")
	}
	rcm(t, "set-timeout", c.Addr(), "20s", "--dry-run").ok().says("20000 ms on 3 nodes")
	expectTimeout("15000")

	rcm(t, "set-timeout", c.Addr(), "20000").ok().says("on 3 of 3 nodes, and saved on 2", "no config file on "+fileless.Addr())
	rcm(t, "--cluster", "set-timeout", c.Addr(), "20000").ok().says("0 ERR.\n*** there is no config file on")
	filed[0].Restart()
	expectTimeout("20000")
	rcm(t, "--cluster", "set-timeout", c.Addr(), "21000").ok().says("*** New timeout set for "+c.Addr(), "3 OK, 0 ERR.")

	file := filepath.Join(filed[0].Dir, "server.conf")
	testbed.Must(t, os.Remove(file))
	testbed.Must(t, os.Mkdir(file, 0o700))
	filed[1].Kill()
	expectEqual(t, outcomes(rcm(t, "set-timeout", c.Addr(), "22000", "--json").exits(1)),
		map[string]string{filed[0].Addr(): "not-saved", filed[1].Addr(): "not-set", fileless.Addr(): "no-config-file"})
	rcm(t, "--cluster", "set-timeout", c.Addr(), "22000").exits(1).says("1 OK, 2 ERR.")
}
