package e2e

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rcm-cli/rcm/internal/testbed"
)

// reconfigure changes a setting until the test ends.
func reconfigure(t *testing.T, name string, value any, servers ...*testbed.Server) {
	t.Helper()
	for _, server := range servers {
		before := server.ConfigGet(t.Context(), name).Val()[name]
		server.Must("CONFIG", "SET", name, value)
		t.Cleanup(func() { server.Must("CONFIG", "SET", name, before) })
	}
}

// writeUntil keeps writing to the owner of slot 0 until a check has a finding.
// The check goes round the master's proxy, if it has one.
func writeUntil(t *testing.T, code string, master *testbed.Server, size int) (r report) {
	t.Helper()
	testbed.Eventually(t, func() error {
		master.Must("SET", testbed.KeyIn(0, ""), strings.Repeat("x", size))
		r = check(t, master.Options().Addr)
		return r.missing(code)
	})
	return r
}

func TestAuditOfPlacement(t *testing.T) {
	t.Parallel()
	c := formOn(t, "11112", "12222")
	r := check(t, c.Addr())
	r.ok()
	r.finds("warning shard-on-one-host", c.Masters[0], c.Masters[4])
	r.finds("warning host-majority", c.Masters[:4]...)
	r.finds("warning crowded-host", c.Masters[:4]...)
	rcm(t, "--cluster", "check", c.Addr()).ok().omits("WARNING")
	rcm(t, "--cluster", "check", c.Addr(), "--strict").exits(1).says("[WARNING] host-majority")
}

func TestAuditOfAWellPlacedCluster(t *testing.T) {
	t.Parallel()
	c := formOn(t, "123", "231")
	master, replica := c.Masters[0], c.Replicas[0]
	r := check(t, c.Addr(), "--strict")
	r.ok().says("about 15s", "min-replicas-to-write")
	r.finds("note split-brain", c.Masters...)
	expectEqual(t, r.codes(), []string{"split-brain"})

	t.Run("guarded writes", func(t *testing.T) {
		reconfigure(t, "min-replicas-to-write", 1, c.Members()...)
		check(t, c.Addr(), "--strict").ok().says("about 10s")
	})
	t.Run("zones by flag", func(t *testing.T) {
		r := check(t, c.Addr(), "--zone", "127.0.0.1=east,127.0.0.2=east,127.0.0.3=west")
		r.finds("warning shard-in-one-zone", master)
		r.finds("warning zone-majority", c.Masters[:2]...)
		rcm(t, "check", c.Addr(), "--zone", "127.0.0.9=east").exits(2).says("no node is at 127.0.0.9")
	})
	t.Run("zones by the servers", func(t *testing.T) {
		testbed.Needs(t, "availability-zone", testbed.Version(t).Valkey)
		reconfigure(t, "availability-zone", "east", master, replica)
		check(t, c.Addr()).finds("warning shard-in-one-zone", master)
		rcm(t, "info", c.Addr()).ok().says("ZONE", "east")
	})
	t.Run("a replica that may not be elected", func(t *testing.T) {
		reconfigure(t, "cluster-replica-no-failover", "yes", replica)
		awaitFinding(t, "no-failover", c.Addr()).finds("warning no-failover", master)
		rcm(t, "check", c.Addr(), "--strict").exits(1)
	})
	t.Run("settings", func(t *testing.T) {
		reconfigure(t, "maxmemory-policy", "allkeys-lru", replica)
		f := check(t, c.Addr()).finds("warning settings-differ", replica)
		expectEqual(t, f.Details, []string{"maxmemory-policy is noeviction on 5 nodes; allkeys-lru on " + replica.Addr()})
	})
	t.Run("a small replica", func(t *testing.T) {
		reconfigure(t, "maxmemory", "200mb", master)
		reconfigure(t, "maxmemory", "100mb", replica)
		r := check(t, c.Addr())
		r.finds("warning small-replica", replica)
		r.lacks("near-maxmemory")
	})
	t.Run("a full node", func(t *testing.T) {
		reconfigure(t, "maxmemory", "1mb", master)
		check(t, c.Addr()).finds("warning near-maxmemory", master)
	})
	t.Run("skew", func(t *testing.T) {
		c.LoadNamed(testbed.KeyIn(0, ""), 6000, 1)
		expectEqual(t, check(t, c.Addr()).finds("warning skew", master, c.Masters[1]).Mend, "rcm rebalance "+c.Addr()+" --by keys")
		c.LoadNamed(testbed.KeyIn(0, ""), 200, 100_000)
		check(t, c.Addr()).says("uneven in memory and keys", "--by memory")
		master.Must("FLUSHALL")
	})
}

func TestAuditOfReplication(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Replicas: 1, Spec: testbed.Spec{
		Proxied: true, Config: []string{"cluster-migration-barrier 9"},
	}})
	master, replica := c.Masters[0], c.Replicas[0]

	master.Proxy.SetRoundTrip(3 * time.Second)
	writeUntil(t, "replica-lag", master, 2<<20).finds("warning replica-lag", replica)
	master.Proxy.SetRoundTrip(0)

	follow := func(master *testbed.Server) {
		replica.Must("CLUSTER", "REPLICATE", string(master.ID))
		testbed.Eventually(t, func() error {
			if replica.Field("master_link_status") != "up" {
				return fmt.Errorf("%s has no link to %s", replica, master)
			}
			return nil
		})
	}
	for check(t, c.Addr()).missing("repeated-resyncs") != nil && numberIn(master, "sync_full") < 8 {
		follow(c.Masters[1])
		follow(master)
	}
	resynced := c.Masters
	if testbed.Version(t).AtLeast(7, 0) { // it shows that the replica has left the other master
		resynced = c.Masters[:1]
	}
	check(t, c.Addr()).finds("warning repeated-resyncs", resynced...)

	cutReplication(t, replica)
	check(t, c.Addr()).finds("warning replica-link-down", replica)
	rcm(t, "info", c.Addr()).ok().says(" down ")

	c.Masters[1].Must("CONFIG", "SET", "repl-diskless-sync", "yes")
	c.Masters[1].Must("CONFIG", "SET", "repl-diskless-sync-delay", 600)
	replica.Must("CONFIG", "SET", "masterauth", "")
	replica.Must("CLUSTER", "REPLICATE", string(c.Masters[1].ID))
	r := awaitFinding(t, "replica-syncing", c.Addr())
	r.finds("warning replica-syncing", replica)
	expectEqual(t, r.finds("warning no-replica", master).Mend, "rcm spread "+c.Addr())
}

func TestTheSyncsOfRemovedReplicasAndBackupsDoNotRecur(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 1, Replicas: 3})
	for _, replica := range c.Replicas[1:] {
		rcm(t, "del-node", c.Addr(), replica.Addr()).ok()
	}
	rcm(t, "check", c.Addr(), "--strict", "--ignore", "single-host").ok()
	for range 3 {
		rcm(t, "backup", c.Addr(), filepath.Join(t.TempDir(), "backup")).ok()
	}
	rcm(t, "check", c.Addr(), "--strict", "--ignore", "single-host").ok()
}

// oddServer returns a spec for the server under test with a module, and with
// another last digit in its version.
func oddServer(t *testing.T) testbed.Spec {
	t.Helper()
	program, err := os.ReadFile(testbed.Binary(t))
	testbed.Must(t, err)
	version := []byte(strings.Fields(testbed.Version(t).String())[1] + "\x00")
	other := slices.Clone(version)
	other[len(other)-2] ^= 1
	module := filepath.Join(t.TempDir(), "probe.so")
	newProcess(t, "cc", "-shared", "-fPIC", "-o", module, "../testdata/probe_module.c").run().ok()
	return testbed.Spec{Binary: writeProgram(t, "server", bytes.ReplaceAll(program, version, other)), Config: []string{"loadmodule " + module}}
}

func TestAuditOfNodesThatDiffer(t *testing.T) {
	t.Parallel()
	masters := testbed.StartSeveral(t, 2, testbed.Spec{Password: "hunter2"})
	spec := oddServer(t)
	spec.Password, spec.Config = "hunter2", append(spec.Config, `masterauth ""`)
	odd := testbed.Start(t, spec)
	c := testbed.Form(t, masters, []*testbed.Server{odd}, nil)

	url := "redis://:hunter2@" + c.Addr()
	r := check(t, url)
	r.ok().omits("hunter2")
	r.finds("warning versions-differ", odd)
	r.finds("warning modules-differ", odd)
	r.finds("warning no-masterauth", odd)
	r.finds("note empty-master", odd)

	t.Run("functions", func(t *testing.T) {
		testbed.Needs(t, "functions", testbed.Version(t).AtLeast(7, 0))
		masters[1].Must("FUNCTION", "LOAD", greeter)
		check(t, url).finds("warning functions-differ", masters[1])
		rcm(t, "call", url, "--only-masters", "FUNCTION", "LOAD", "REPLACE", greeter).ok()
		check(t, url).lacks("functions-differ")
		odd.Must("FUNCTION", "LOAD", "REPLACE", greeter+" -- edited")
		check(t, url).finds("warning functions-differ", odd)
	})
}

func TestAuditSaysWhatItCouldNotCheck(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 1, Spec: testbed.Spec{Config: []string{`rename-command CONFIG ""`}}})
	r := check(t, c.Addr())
	r.ok().says("CONFIG GET is not available")
	r.finds("note not-checked", c.Masters[0])
}
