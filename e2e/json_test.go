package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli"
	"github.com/rcm-cli/rcm/internal/server/holder"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// contract holds each document that a command prints against docs/json.md.
type contract struct {
	t                 *testing.T
	shapes            shapes
	succeeded, failed map[string]bool // by command
}

// holds checks a document, and that it has the given error code, or none.
func (c contract) holds(r result, code string) {
	c.t.Helper()
	d := decode[ignored, ignored](r)
	exit, special := map[string]int{"": 0, "usage": 2, "locked": 3, "interrupted": 130}[code]
	if !special {
		exit = 1
	}
	if r.exits(exit); d.Error.Code != code || d.DryRun && d.Result != nil {
		c.t.Fatalf("want the code %q, and no result on a dry run, but %s", code, r)
	}
	map[bool]map[string]bool{true: c.succeeded, false: c.failed}[d.OK][d.Command] = true

	var name string // "add-node" has the types AddNodePlan and AddNodeResult
	for word := range strings.FieldsSeq(strings.ReplaceAll(d.Command, "-", " ")) {
		name += strings.ToUpper(word[:1]) + word[1:]
	}
	c.shapes["Plan"], c.shapes["Result"] = shape{word: name + "Plan"}, shape{word: name + "Result"}
	var value any
	testbed.Must(c.t, json.Unmarshal([]byte(r.stdout), &value))
	if err := c.shapes.check(d.Command, value, shape{word: "Document"}); err != nil {
		c.t.Errorf("%v\n%s", err, r)
	}
}

func (c contract) fails(code string, args ...string) {
	c.t.Helper()
	c.holds(rcm(c.t, append(args, "--json")...), code)
}

func (c contract) works(args ...string) {
	c.t.Helper()
	c.fails("", args...)
}

// changes begins with a dry run.
func (c contract) changes(args ...string) {
	c.t.Helper()
	c.works(append(args, "--dry-run")...)
	c.works(append(args, "--yes")...)
}

func commandsUnder(parent *cobra.Command) (names []string) {
	for _, command := range parent.Commands() {
		if command.HasSubCommands() {
			names = append(names, commandsUnder(command)...)
		} else if command.Runnable() {
			names = append(names, strings.TrimPrefix(command.CommandPath(), "rcm "))
		}
	}
	return names
}

// A command or a field that is new, gone or changed fails this test until the
// manual and a step below both have it.
func TestJSONHasTheDocumentedShapes(t *testing.T) {
	t.Parallel()
	c := contract{t, documentedShapes(t), map[string]bool{}, map[string]bool{}}
	s := testbed.StartSeveral(t, 5, testbed.Spec{})
	c.works("version")
	c.fails("usage", "no-such-command")
	c.ofSandbox()
	c.ofProfiles()
	c.fails("declined", append([]string{"create"}, testbed.Addrs(s[:3]...)...)...)
	c.changes(append([]string{"create", "--zone", "127.0.0.1=a"}, testbed.Addrs(s[:3]...)...)...)
	cl := testbed.Adopt(t, s[:3]...)
	c.ofTransfers(cl)
	c.ofMoves(cl)
	c.ofSettings(cl)
	c.ofMonitoring(cl)
	c.ofMembership(cl, s[3:])
	c.ofABrokenCluster(cl, s[3])
	c.ofMaintenance()
	c.ofApply()

	for _, name := range commandsUnder(cli.Commands()) {
		c.fails("usage", append(strings.Fields(name), "--no-such-flag")...)
		if !c.succeeded[name] || !c.failed[name] {
			t.Errorf("no document of %s was checked", name)
		}
	}
	unseen := c.shapes.unseen()
	if !testbed.Version(t).AtLeast(7, 0) { // which brought function libraries
		unseen = slices.DeleteFunc(unseen, func(path string) bool { return strings.HasSuffix(path, ".library") })
	}
	// Only HOTKEYS gives this figure, and TestKeysRemovesOnlyItsOwnCapture sees it.
	unseen = slices.DeleteFunc(unseen, func(path string) bool { return strings.HasSuffix(path, ".cpu_microseconds") })
	if len(unseen) > 0 {
		t.Errorf("no document had %q", unseen)
	}
}

func (c contract) ofSandbox() {
	site := newSandboxSite(c.t, 2)
	up := []string{"--json", "--masters", "1", "--replicas", "0", "--spare", "1"}
	c.holds(site.up(append(up, "--dry-run")...).run(), "")
	c.holds(site.up(up...).run(), "")
	c.holds(site.up(up...).run(), "failed")
	c.holds(site.down("--json", "--dry-run"), "")
	c.holds(site.down("--json"), "")
}

func (c contract) ofProfiles() {
	h, add := home{c.t, c.t.TempDir()}, []string{"profile", "add", "prod", "127.0.0.1:1", "--zone", "127.0.0.1=a", "--weight", "127.0.0.1:1=2", "--json"}
	c.holds(h.rcm(append(add, "--dry-run")...), "")
	c.holds(h.rcm(add...), "")
	c.holds(h.rcm("profile", "list", "--json"), "")
	c.holds(h.rcm("profile", "remove", "prod", "--json"), "")
}

func (c contract) ofTransfers(cl *testbed.Cluster) {
	dir := c.t.TempDir()
	// Of two copies in a pool, one is a stray.
	first, second := standalone(c.t), standalone(c.t, `rename-command DUMP ""`)
	for _, source := range []*testbed.Server{first, second} {
		source.Must("SET", "binary:\xff", "value")
	}
	pool := filepath.Join(dir, "pool.yml")
	testbed.Must(c.t, os.WriteFile(pool, fmt.Appendf(nil, "pool:\n  listen: 127.0.0.1:1\n  redis: true\n  servers:\n  - %s:1\n  - %s:1\n", first, second), 0o600))
	c.changes("import", cl.Addr(), "--from-twemproxy", pool, "--match", "binary:*")

	// A copy by type loses the consumer's idle time.
	second.Must("XGROUP", "CREATE", "binary:stream", "group", 0, "MKSTREAM")
	second.Must("XGROUP", "CREATECONSUMER", "binary:stream", "group", "consumer")
	second.Must("DEL", "binary:\xff")
	c.changes("import", cl.Addr(), "--from", second.Addr(), "--cutover", "--match", "binary:*", "--replace")

	// Neither this value nor this library can be carried.
	first.Must("RPUSH", "unfit", testbed.Value(0, 2<<20))
	cl.Owner(cluster.KeySlot("unfit")).Must("CONFIG", "SET", "proto-max-bulk-len", 1<<20)
	if testbed.Version(c.t).AtLeast(7, 0) {
		for i, server := range []*testbed.Server{first, cl.Masters[0]} {
			server.Must("FUNCTION", "LOAD", fmt.Sprintf("#!lua name=own%d\nredis.register_function('same', function() end)", i))
		}
	}
	c.fails("risk", "import", cl.Addr(), "--from", first.Addr())
	c.fails("risk", "import", cl.Addr(), "--from", first.Addr(), "--cutover", "--match", "unfit")
	for _, master := range cl.Masters {
		master.Do(c.t.Context(), "FUNCTION", "FLUSH") // unknown before Redis 7
	}

	backup := filepath.Join(dir, "backup")
	c.fails("failed", "restore", cl.Addr(), backup)
	c.works("backup", cl.Addr(), backup)
	c.changes("backup", cl.Addr(), backup)
	c.changes("restore", cl.Addr(), backup, "--server", testbed.Binary(c.t), "--match", "binary:\xff", "--exclude", "none")
	c.works("diff", cl.Addr(), backup, "--server", testbed.Binary(c.t), "--match", "binary:*")
	c.fails("failed", "diff", cl.Addr(), first.Addr())
	replicated := testbed.NewCluster(c.t, testbed.Layout{Masters: 1, Replicas: 1})
	for range 2 {
		c.changes("backup", replicated.Addr(), backup, "--from-replicas", "--keep", "1")
	}
}

func (c contract) ofMoves(cl *testbed.Cluster) {
	args, _ := reshardWithKeys(c.t, cl)
	args = append(args, cl.Addr(), "--json")
	waiting := startAsking(c.t, cl, append(args, "--yes=false")...)
	waiting.signal(os.Interrupt)
	c.holds(waiting.wait(), "interrupted")

	_, snapshot := cl.Observe()
	rival := cluster.NewClient(cluster.Options{Name: holder.Self("reshard").Name()})
	defer rival.Close()
	_, setStatus, release, err := rival.LockWithStatus(c.t.Context(), snapshot)
	testbed.Must(c.t, err)
	setStatus(holder.Move{AllSlots: 1}.Status())
	awaitTrue(c.t, "the move shows", func() bool { return holderOf(c.t, cl.Addr()).Move.Slots > 0 })
	c.fails("locked", "rebalance", cl.Addr())
	c.works("info", cl.Addr())
	c.works("check", cl.Addr())
	c.works("top", cl.Addr(), "--interval", "100ms")
	release()
	awaitUnlocked(c.t, cl)

	c.changes(args...)
	reviewed := review(c.t, "rebalance", cl.Addr(), "--threshold", "0")
	c.works("rebalance", cl.Addr(), "--weight", cl.Addr()+"=0", "--exclude", cl.Masters[1].Addr(), "--dry-run")
	c.changes("rebalance", cl.Addr(), "--threshold", "0")
	c.fails("plan-outdated", reviewed...)
	c.works("rebalance", cl.Addr())
	cl.LoadNamed("{heavy}", 2000, 200)
	heavy := cluster.KeySlot("heavy")
	others := slices.DeleteFunc(cl.Owners(), func(owner *testbed.Server) bool { return owner.Slots().Has(heavy) })
	c.works("reshard", others[0].Addr(), "--to", others[0].Addr(), "--slot-range", cluster.SlotsOf(heavy).String(), "--migrate", "--dry-run")
	for _, measure := range []string{"keys", "memory"} {
		c.works("rebalance", cl.Addr(), "--by", measure, "--dry-run")
	}
}

func (c contract) ofSettings(cl *testbed.Cluster) {
	addr, file := cl.Addr(), passwordFile(c.t, "new")
	c.works("config", "get", addr)
	c.changes("config", "set", addr, "maxmemory-samples=6", "--save")
	c.fails("failed", "config", "set", addr, "maxmemory-samples=many", "--save")
	c.fails("failed", "config", "set", addr, "maxmemory-samples=7")
	c.fails("risk", "config", "set", addr, "maxmemory=4", "--save")
	setUser(c.t, cl.Masters, "app", ">old")
	c.changes("password", "add", addr, "--for", "app", "--new-password-file", file, "--save")
	c.changes("password", "retire", addr, "--for", "app", "--new-password-file", file, "--save")
}

func (c contract) ofMonitoring(cl *testbed.Cluster) {
	addr := cl.Addr()
	c.works("keys", addr, "--match", "binary:*")
	c.works("keys", addr, "--biggest", "1")
	c.works("keys", addr, "--by-prefix")
	cl.LoadNamed("doomed:", 1, 1)
	c.changes("keys", addr, "--delete", "--match", "doomed:*")
	for _, master := range cl.Masters {
		master.Must("CONFIG", "SET", "maxmemory-policy", "allkeys-lfu")
		master.Do(c.t.Context(), "HOTKEYS", "START", "METRICS", 1, "NET") // where there is HOTKEYS, this leaves rcm only LFU
		master.Must("SLOWLOG", "RESET")
	}
	cl.Masters[0].Must("CONFIG", "SET", "slowlog-log-slower-than", 0)
	cl.Masters[1].Must("CONFIG", "SET", "slowlog-log-slower-than", -1)
	cl.LoadNamed("counted:", 1, 1)
	c.works("keys", addr, "--hottest", "1")
	c.works("slowlog", addr)
	for _, master := range cl.Masters {
		master.Must("CONFIG", "SET", "maxmemory-policy", "noeviction")
	}
}

func (c contract) ofMembership(cl *testbed.Cluster, spare []*testbed.Server) {
	addr, replica, leaver := cl.Addr(), spare[0], spare[1]
	c.changes("add-node", leaver.Addr(), addr, "--rebalance")
	c.changes("add-node", replica.Addr(), addr, "--replica", "--master-id", leaver.Addr())
	c.changes("del-node", addr, leaver.Addr(), "--drain")
	// First, since before Redis 6.2.8 a demoted master holds scripts back for 10 s.
	c.works("call", addr, "EVAL", "return {redis.error_reply('ERR inside'), false}", "0")
	c.fails("unknown-node", "failover", addr, leaver.Addr())
	c.changes("failover", addr, replica.Addr())
	c.works("spread", addr)
	c.works("spread", formOn(c.t, "23", "234").Addr(), "--zone", "127.0.0.2=a,127.0.0.3=b,127.0.0.4=c", "--dry-run")
	c.changes("set-timeout", addr, "20000", "--save")
	c.changes("call", addr, "ROLE")
	c.works("check", addr)
	c.works("info", addr)
}

func (c contract) ofApply() {
	servers := testbed.StartSeveral(c.t, 3, quickToServe)
	c.changes(applyArgs(servers[:2], 1)...)
	c.works(applyArgs(servers, 0, "--dry-run")...)
	c.works(applyArgs(servers[2:], 0, "--dry-run", "--prune", "--via", servers[0].Addr())...)
	c.changes(applyArgs(servers[:2], 0)...)
}

func (c contract) ofMaintenance() {
	cl, spare := formOn(c.t, "222", "3"), testbed.Start(c.t, testbed.Spec{})
	addr, master, replica := cl.Masters[1].Addr(), cl.Masters[0], cl.Replicas[0]
	replica.Must("CONFIG", "SET", "maxmemory", 1)
	c.fails("risk", "evacuate", addr, master.Addr())
	replica.Must("CONFIG", "SET", "maxmemory", 0)
	c.changes("evacuate", addr, master.Addr())
	s := newSupervisor(c.t, cl)
	for range 2 {
		c.holds(s.serve(s.command(append(s.since, master.Addr(), "--json")...), s.wipe), "")
	}
	c.changes("replace-node", addr, master.Addr(), spare.Addr())
	replica.Kill()
	awaitTrue(c.t, "the replica has its link", func() bool { return spare.Field("master_link_status") != "up" })
	c.works("replace-node", addr, replica.Addr(), testbed.Start(c.t, testbed.Spec{}).Addr(), "--dry-run")
}

func (c contract) ofABrokenCluster(cl *testbed.Cluster, dying *testbed.Server) {
	owner := cl.Owners()[0]
	addr, slot := owner.Addr(), owner.Slots().Ranges()[0].First
	owner.Must("CLUSTER", "SETSLOT", int(slot), "MIGRATING", string(dying.ID))
	c.works("locate", addr, "untagged", testbed.KeyIn(slot, "\xff"))
	c.works("top", addr, "--interval", "100ms")
	c.changes("fix", addr)
	for _, server := range append(cl.Masters, dying) { // a whole shard
		if server == dying || server.View().Own().MasterID == dying.ID {
			server.Kill()
		}
	}
	c.fails("unreachable", "info", dying.Addr())
	c.fails("failed", "check", addr)
	c.works("info", addr)
	c.works("top", addr, "--interval", "100ms")
	c.fails("failed", "keys", addr)
	c.fails("failed", "slowlog", addr)
	c.fails("failed", "call", addr, "PING")
	c.fails("failed", "config", "get", addr, "save")
	c.fails("failed", "set-timeout", addr, "20000", "--save")
	c.fails("unhealthy", "rebalance", addr)
	c.fails("failed", "fix", addr)
}
