package e2e

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

func TestConfigSetRefusesHarmfulValues(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Spec: testbed.Spec{Config: []string{"save 3600 1"}}})
	c.Load(2000, 100)
	set := func(args ...string) []string {
		awaitUnlocked(t, c)
		return append([]string{"config", "set", c.Addr(), "--no-save"}, args...)
	}
	for _, harm := range []struct{ code, flag, pairs string }{
		{"setting-evicts-keys", "--allow-eviction", "maxmemory=4 maxmemory-policy=allkeys-lru"},
		{"setting-stops-writes", "--allow-downtime", "maxmemory=100kb"},
		{"setting-stops-writes", "--allow-downtime", "min-slaves-to-write=1"},
		{"setting-drops-persistence", "--allow-data-loss", "save="},
		{"setting-breaks-links", "--allow-downtime", "repl-timeout=5"},
		{"setting-locks-out-clients", "--allow-downtime", "maxclients=2"},
		{"setting-locks-out-clients", "--allow-downtime", "protected-mode=yes"},
		{"setting-disturbs-failovers", "--allow-downtime", "cluster-node-timeout=100"},
	} {
		refusesRisk(t, harm.code, harm.flag, append([]string{"config", "set", c.Addr()}, strings.Fields(harm.pairs)...)...)
		awaitUnlocked(t, c)
	}
	rcm(t, set("maxmemory=4", "--dry-run")...).exits(1).says("a maxmemory of 4 B", "with a unit")
	refusesRisk(t, "setting-disturbs-failovers", "--allow-downtime", "set-timeout", c.Addr(), "120").says("120 ms")
	rcm(t, "--cluster", "set-timeout", c.Addr(), "120").exits(1).says("--allow-downtime")
	expectSetting(t, "cluster-node-timeout", "15000", c.Masters...)
	expectSetting(t, "maxmemory", "0", c.Masters...)

	rcm(t, set("maxmemory=1gb", "maxmemory-policy=allkeys-lru", "maxclients=500", "save=60 1")...).ok().omits("risk")
	expectEqual(t, c.Keys(), 2000)
	rcm(t, set("min-replicas-to-write=1", "--allow-downtime")...).ok().says("accepted risk")
	rcm(t, set("min-replicas-to-write=0")...).ok()
}

func TestConfigSetKeepsTheBusOnItsTransport(t *testing.T) {
	t.Parallel()
	certificate := testbed.NewAuthority(t).Issue()
	both := testbed.Start(t, testbed.Spec{Config: certificate.Config(testbed.Port(t))})
	c := testbed.Form(t, []*testbed.Server{both}, nil, nil)
	rcm(t, "config", "set", c.Addr(), "tls-cluster=yes").exits(1).says("links to each other", "--allow-downtime")
	awaitUnlocked(t, c)
	both.Must("CONFIG", "SET", "tls-port", 0)
	rcm(t, "config", "set", c.Addr(), "tls-replication=yes", "--save", "--allow-downtime").exits(1).says("tls-port is 0")
	expectSetting(t, "tls-cluster", "no", both)
	expectSetting(t, "tls-replication", "no", both)
}

func TestAppendOnlyIsSavedOnlyAfterTheFirstAOF(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 1})
	server, args := c.Masters[0], []string{"config", "set", c.Addr(), "appendonly=yes"}
	c.Load(100, 10)
	// start returns when rcm has turned the AOF on, and a child takes this long for each key.
	start := func(microseconds int, flags ...string) *process {
		awaitUnlocked(t, c)
		server.Must("CONFIG", "SET", "rdb-key-save-delay", microseconds)
		p := command(t, slices.Concat(args, flags)...).start()
		testbed.Eventually(t, func() error {
			if server.Field("aof_rewrite_in_progress") != "1" {
				return errors.New("no AOF is being written")
			}
			return nil
		})
		return p
	}
	saved := func() bool { return strings.Contains(configFile(t, server), "appendonly yes") }

	start(1_000_000, "--save", "--sync-timeout=1s").wait().exits(1).says("has not finished writing its AOF", "old values")
	expectSetting(t, "appendonly", "no", server)
	expectEqual(t, saved(), false)

	// Another command's rewrite would save the setting too.
	p := start(10_000, "--save")
	rcm(t, "set-timeout", c.Addr(), "20000").ok()
	expectEqual(t, server.Field("aof_rewrite_in_progress"), "0")
	p.wait().ok()
	expectEqual(t, saved(), true)
	server.Restart()
	expectEqual(t, c.Keys(), 100)
}

func TestSavingIsAChoice(t *testing.T) {
	t.Parallel()
	aclFile, users := filepath.Join(t.TempDir(), "users.acl"), "user app on >old +ping\n"
	testbed.Must(t, os.WriteFile(aclFile, []byte(users), 0o600))
	server := testbed.Start(t, testbed.Spec{Config: []string{"aclfile " + aclFile}})
	c, original := testbed.Form(t, []*testbed.Server{server}, nil, nil), configFile(t, server)
	run := func(args ...string) result {
		t.Helper()
		defer awaitUnlocked(t, c)
		return rcm(t, args...)
	}
	password := func(verb, secret string, flags ...string) []string {
		return append([]string{"password", verb, c.Addr(), "--for", "app", "--new-password-file", passwordFile(t, secret)}, flags...)
	}
	needsChoice := func(args ...string) {
		t.Helper()
		run(append(args, "--yes")...).exits(1).says("choose --save or --no-save", "With --save,", "With --no-save,")
	}

	needsChoice("config", "set", c.Addr(), "hz=11")
	needsChoice("config", "set", c.Addr(), "hz=11", "--dry-run")
	needsChoice("set-timeout", c.Addr(), "9000")
	needsChoice("--cluster", "set-timeout", c.Addr(), "9000")
	needsChoice(password("add", "new")...)
	run("config", "set", c.Addr(), "hz=11", "--save", "--no-save").exits(2)
	expectSetting(t, "hz", "10", server)
	expectSetting(t, "cluster-node-timeout", "15000", server)
	for _, end := range []string{" \r", "\t", "\u00a0"} {
		run(password("add", "new"+end, "--save")...).exits(2).says("ends with a space", "cmd.exe")
	}
	expectLogin(t, "app", "new", false, server)

	run("config", "set", c.Addr(), "hz=11", "--no-save", "--json").ok().says(`"save-skipped"`)
	run("--cluster", "set-timeout", c.Addr(), "9000", "--no-save").ok().says("1 OK, 0 ERR.")
	run(password("add", "new", "--no-save")...).ok().says("saved on 0")
	needsChoice(password("retire", "new")...)
	run(password("retire", "new", "--no-save")...).exits(1).says("pass --yes")
	refusesRisk(t, "removes-newer-password", "--allow-downtime", password("retire", "old", "--no-save")...)
	awaitUnlocked(t, c)
	expectLogin(t, "app", "old", true, server)
	command(t, password("retire", "new", "--no-save")...).input("yes\n").run().ok()
	awaitUnlocked(t, c)
	expectLogin(t, "app", "old", false, server)

	const question = "Save the change? Type yes or no: "
	atTerminal(t, "set-timeout", c.Addr(), "8000").expect(question).press(keyEnter).expect(question).press("no" + keyEnter).wait().ok()
	expectSetting(t, "cluster-node-timeout", "8000", server)
	expectEqual(t, configFile(t, server), original)
	kept, err := os.ReadFile(aclFile)
	testbed.Must(t, err)
	expectEqual(t, string(kept), users)

	atTerminal(t, "config", "set", c.Addr(), "hz=12").expect(question).press("yes"+keyEnter).answer("(y/N)", "y"+keyEnter).wait().ok()
	expectEqual(t, strings.Contains(configFile(t, server), "hz 12"), true)
}

func TestSetTimeoutNeedsTheChoiceWithAModule(t *testing.T) {
	t.Parallel()
	module := filepath.Join(t.TempDir(), "empty.so")
	newProcess(t, "cc", "-shared", "-fPIC", "-x", "c", "-o", module, "-").input(emptyModule).run().ok()
	server := testbed.Start(t, testbed.Spec{Config: []string{"loadmodule " + strconv.Quote(module)}})
	c := testbed.Form(t, []*testbed.Server{server}, nil, nil)
	rcm(t, "set-timeout", c.Addr(), "9000").exits(1).says("choose --save or --no-save")
	expectSetting(t, "cluster-node-timeout", "15000", server)
	rcm(t, "set-timeout", c.Addr(), "9000", "--save").ok().says("saved on 1")
}
