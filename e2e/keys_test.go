package e2e

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

type keysResult struct {
	Keys []struct {
		Key, Type        any
		Slot             cluster.Slot
		Node             struct{ Address string }
		Bytes, Frequency int
		CPU              int `json:"cpu_microseconds"`
	}
	Complete        bool
	IncompleteSlots cluster.SlotSet `json:"incomplete_slots"`
}

func TestKeysListsAndRanksWithoutTouching(t *testing.T) {
	t.Parallel()
	layout, hasDatabases := testbed.Layout{Masters: 2}, compat.ClusterDatabases.In(testbed.Version(t))
	if hasDatabases {
		layout.Config = []string{"cluster-databases 4"}
	}
	c := testbed.NewCluster(t, layout)
	on := func(key string) *testbed.Server { return c.Owner(cluster.KeySlot(key)) }
	keys := func(args ...string) result { return rcm(t, append([]string{"keys", c.Addr()}, args...)...) }
	c.Load(2000, 10)
	odd := []string{"", " edge", `"quoted"`, "a b", `back\slash`, "esc\x1b[2J", "line\nbreak", "not\xffutf8"}
	for _, name := range odd {
		on(name).Must("SADD", name, "member")
	}
	on("{tag}big").Must("RPUSH", "{tag}big", testbed.Value(0, 100_000))

	if lines := strings.Count(keys().ok().stdout, "\n"); int64(lines) != c.Keys() {
		t.Errorf("got %d names of %d", lines, c.Keys())
	}
	var names []string
	for line := range strings.SplitSeq(strings.TrimSuffix(keys("--type", "SET").ok().says("a b\n").stdout, "\n"), "\n") {
		if strings.HasPrefix(line, `"`) {
			line, _ = strconv.Unquote(line)
		}
		names = append(names, line)
	}
	if slices.Sort(names); !slices.Equal(names, odd) {
		t.Errorf("got %q, want %q", names, odd)
	}
	atTerminal(t, "keys", c.Addr(), "--match", "esc*").wait().ok().says(`"esc\x1b[2J"`)
	keys("--match", "{tag}*").ok().says("{tag}big")
	for _, mistake := range [][]string{{"--match", ""}, {"--type", "hashes"}, {"--type", "abcdefghi"}, {"--biggest", "1", "--hottest", "1"}, {"--db", "999"}} {
		keys(mistake...).exits(2)
	}
	if hasDatabases {
		on("{tag}").Must("COPY", "{tag}big", "{tag}other", "DB", 3)
		keys("--match", "*other").ok().says("db3\t{tag}other\n")
		keys("--db", "3").ok().says("{tag}other").omits("db3", "big")
		keys("--biggest", "2").ok().says("3  {tag}other", "0  {tag}big")
		on("{tag}").Must("EVAL", "redis.call('SELECT', 3) return redis.call('DEL', KEYS[1])", 1, "{tag}other")
	}

	hasCapture := c.Masters[0].Do(t.Context(), "HOTKEYS", "HELP").Err() == nil
	if !hasCapture {
		keys("--hottest", "1").exits(1).says("noeviction", "no HOTKEYS", "LFU maxmemory-policy")
	}
	for _, master := range c.Masters {
		master.Must("CONFIG", "SET", "maxmemory-policy", "allkeys-lfu")
		master.Must("CONFIG", "SET", "lfu-log-factor", 0) // each access counts
		master.Must("CONFIG", "SET", "lfu-decay-time", 0)
		master.Must("CONFIG", "RESETSTAT")
		if hasCapture {
			master.Must("HOTKEYS", "START", "METRICS", 1, "NET")
		}
	}
	frequency := on("{tag}big").Must("OBJECT", "FREQ", "{tag}big")
	biggest := decode[ignored, keysResult](keys("--biggest", "3", "--json").ok()).Result.Keys
	if top := biggest[0]; len(biggest) != 3 || top.Key != "{tag}big" || top.Type != "list" || top.Bytes < 100_000 ||
		top.Slot != cluster.KeySlot("tag") || top.Node.Address != on("{tag}").Addr() {
		t.Errorf("got %+v", biggest)
	}
	on("hot").Must("SET", "hot", "text") // small integers would share one counter
	on("cold").Must("SET", "cold", "text")
	on("hot").Must("EVAL", "for i = 1, 50 do redis.call('GET', KEYS[1]) end return 1", 1, "hot")
	if hottest := decode[ignored, keysResult](keys("--hottest", "2", "--match", "[hc]o*", "--json").ok()).Result.Keys; len(hottest) != 2 ||
		hottest[0].Key != "hot" || hottest[0].Frequency != 55 || hottest[1].Frequency != 5 {
		t.Errorf("got %+v", hottest)
	}
	keys("--hottest", "1", "--type", "list").ok().says("LFU")
	if now := on("{tag}big").Must("OBJECT", "FREQ", "{tag}big"); now != frequency {
		t.Errorf("looking changed a frequency from %s to %s", frequency, now)
	}
	for _, master := range c.Masters {
		stats := master.Must("INFO", "commandstats")
		for _, name := range []string{"keys:", "monitor:", "config|set:", "hotkeys|stop:", "hotkeys|reset:"} {
			if strings.Contains(stats, "cmdstat_"+name) {
				t.Errorf("%s was sent %s", master, name)
			}
		}
	}
}

func TestKeysRemovesOnlyItsOwnCapture(t *testing.T) {
	t.Parallel()
	testbed.Needs(t, "HOTKEYS", !testbed.Version(t).Valkey && testbed.Version(t).AtLeast(8, 6))
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2})
	busy, other, key := c.Masters[0], c.Masters[1], testbed.KeyIn(0, "hot")
	capturing := func(args ...string) *process {
		p := command(t, append([]string{"keys", c.Addr(), "--hottest", "1", "--duration"}, args...)...).start()
		awaitTrue(t, "no capture has started", func() bool { return busy.Field("hotkeys-tracking-active") == "1" })
		busy.Must("SETRANGE", key, 1<<20, "x")
		return p
	}
	removed := func(servers ...*testbed.Server) {
		for _, server := range servers {
			if server.Field("hotkeys-tracking-active") != "" {
				t.Errorf("%s still has a capture", server)
			}
		}
	}
	p := capturing("10m")
	testbed.Must(t, p.Process.Signal(os.Interrupt))
	p.wait().exits(130)
	removed(busy, other)

	// The results of a stopped capture are someone's too.
	other.Must("HOTKEYS", "START", "METRICS", 1, "NET")
	other.Must("HOTKEYS", "STOP")
	rcm(t, "keys", c.Addr(), "--hottest", "1", "--duration", "10ms").exits(1).says(other.Addr(), "an earlier HOTKEYS capture")
	other.Must("CONFIG", "SET", "maxmemory-policy", "allkeys-lfu")
	other.Must("SET", testbed.KeyIn(16383, "counted"), 1)
	rcm(t, "keys", c.Addr(), "--hottest", "1", "--duration", "10ms").ok().says("By CPU time", "By LFU counter", "counted")
	mixed := decode[ignored, keysResult](capturing("2s", "--json").wait().ok()).Result.Keys
	if len(mixed) != 2 || mixed[0].Key != key || mixed[0].CPU == 0 || mixed[1].CPU != 0 || mixed[1].Frequency == 0 {
		t.Errorf("want the hottest key by each measure, got %+v", mixed)
	}
	if removed(busy); !strings.Contains(other.Must("HOTKEYS", "GET"), "by-net-bytes") {
		t.Error("another's capture was changed")
	}
}

func TestKeysIsNeverSilentlyIncomplete(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Replicas: 1})
	c.LoadNamed(strings.Repeat("long:", 40), 4000, 1) // more than a pipe holds, so rcm waits for its reader
	midScan := func(change func(), args ...string) result {
		t.Helper()
		p := command(t, append([]string{"keys", c.Addr()}, args...)...)
		reader, writer, err := os.Pipe()
		testbed.Must(t, err)
		defer reader.Close()
		p.Stdout = writer
		p.start()
		testbed.Must(t, writer.Close())
		output := bufio.NewReader(reader)
		_, err = output.Peek(1)
		testbed.Must(t, err)
		if change == nil {
			testbed.Must(t, reader.Close())
			return p.wait()
		}
		change()
		text, err := io.ReadAll(output)
		testbed.Must(t, err)
		r := p.wait()
		r.stdout = string(text)
		return r
	}
	midScan(nil).ok().omits("rcm:")
	midScan(nil, "--json").ok().omits("rcm:")

	moved := decode[ignored, keysResult](midScan(func() {
		rcm(t, "reshard", c.Addr(), "--to", c.Masters[1].Addr(), "--slot-range", "0-9", "--yes").ok()
	}, "--json").exits(1).says("moved during the scan")).Result
	if moved.Complete || !moved.IncompleteSlots.Has(9) || len(moved.Keys) == 0 {
		t.Errorf("complete: %v, with gaps in %s and %d keys", moved.Complete, moved.IncompleteSlots, len(moved.Keys))
	}
	midScan(func() { rcm(t, "failover", c.Addr(), c.Replicas[0].Addr(), "--yes").ok() }).exits(1).says("stopped being a master")

	c.Masters[1].Kill()
	rcm(t, "keys", c.Addr()).exits(1).says("long:", fmt.Sprint("(0-9,8192-16383): ", c.Masters[1]))
	rcm(t, "keys", c.Addr(), "--match", testbed.KeyIn(100, "*")).ok()
}
