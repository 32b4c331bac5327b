package e2e

import (
	"bufio"
	"fmt"
	"io"
	"math"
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
	keys("--match", "{tag}*", "--match", "a b", "--match", "key:1?", "--exclude", "*[1-9]", "--exclude", "a*").ok().says("{tag}big", "key:10\n").omits("a b", "key:11")
	wantCount(t, "names", int64(strings.Count(keys("--node", c.Masters[1].Addr()).ok().stdout, "\n")), c.Masters[1].DBSize(t.Context()).Val())
	keys("--node", "nobody").exits(1)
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

	seesAll := func(r result) {
		t.Helper()
		wantCount(t, "names", int64(len(slices.Compact(slices.Sorted(strings.Lines(r.ok().stdout))))), 4000)
	}
	move := func(to *testbed.Server) {
		rcm(t, "reshard", c.Addr(), "--to", to.Addr(), "--slot-range", "0-999", "--yes").ok()
	}
	moved := midScan(func() { move(c.Masters[1]) }).says("Scanning 1,000 slots again")
	if seesAll(moved); strings.Count(moved.stdout, "\n") > 4400 {
		t.Errorf("more than the slots that moved were listed again")
	}
	seesAll(midScan(func() {
		move(c.Masters[0])
		move(c.Masters[1])
	}).says("slots again"))
	seesAll(midScan(func() { rcm(t, "failover", c.Addr(), c.Replicas[0].Addr(), "--yes").ok() }))

	key := testbed.KeyIn(0, "stuck")
	c.Masters[1].Must("SET", key, 1)
	halfMove(c.Masters[1], c.Replicas[0], key)
	open := decode[ignored, keysResult](rcm(t, "keys", c.Addr(), "--match", "*stuck", "--timeout", "300ms", "--json").exits(1).says("open for a move")).Result
	if open.Complete || open.IncompleteSlots.String() != "0" || len(open.Keys) != 1 {
		t.Errorf("got %+v", open)
	}
	rcm(t, "keys", c.Addr(), "--delete", "--match", "*", "--yes", "--timeout", "300ms").exits(1).says("nothing was deleted", "rcm fix")

	c.Replicas[1].Kill()
	c.Masters[1].Kill()
	rcm(t, "keys", c.Addr()).exits(1).says("long:", fmt.Sprint("(0-999,8192-16383): ", c.Masters[1]))
	rcm(t, "keys", c.Addr(), "--match", testbed.KeyIn(2000, "*")).ok()
}

type prefixResult struct {
	Prefixes []struct {
		Prefix      any
		Keys, Bytes float64
		Margin      float64 `json:"bytes_margin"`
		Permanent   float64 `json:"never_expire"`
	}
	Sampled, Complete bool
}

func TestKeysByPrefix(t *testing.T) {
	t.Parallel()
	layout, hasDatabases := testbed.Layout{Masters: 2}, compat.ClusterDatabases.In(testbed.Version(t))
	if hasDatabases {
		layout.Config = []string{"cluster-databases 4"}
	}
	c := testbed.NewCluster(t, layout)
	on := func(key string) *testbed.Server { return c.Owner(cluster.KeySlot(key)) }
	byPrefix := func(args ...string) *process {
		return command(t, append([]string{"keys", c.Addr(), "--by-prefix"}, args...)...)
	}
	rows := func(r result) []string {
		var rows []string
		for _, row := range decode[ignored, prefixResult](r.ok()).Result.Prefixes {
			rows = append(rows, fmt.Sprint(row.Prefix, " ", row.Keys, " ", row.Permanent, " ", row.Margin))
		}
		return rows
	}
	byPrefix().run().ok().says("No key was found")
	c.LoadNamed("session:", 5000, 10)
	c.LoadNamed("\xff\x1b:", 3, 10)
	for i := range 40 {
		key := fmt.Sprintf("image:%d:%s", i/2, []string{"raw", "small"}[i%2])
		on(key).Must("SET", key, testbed.Value(i, 30_000), "EX", 9000)
	}
	pushMillion(on("queue"), "queue")
	want := []string{"queue 1 1 0", "image:* 40 0 0", "session:* 5000 5000 0", "map[base64:/xs6Kg==] 3 3 0"}
	if hasDatabases {
		on("session:1").Must("COPY", "session:1", "session:1", "DB", 3)
		want[2] = "session:* 5001 5001 0"
		byPrefix("--db", "3").run().ok().says("session:*").omits("image")
	}
	byPrefix().run().ok().says("PREFIX", "NEVER EXPIRE", `"\xff\x1b:*"`).omits("sample", "+/-")

	// No key counts twice, though some are measured on both masters.
	g := newGate(t, c.Masters[0], "SCAN", 6)
	p := byPrefix("--json", g.flag, "--connect-timeout", "1m").start()
	g.await(t, p)
	rcm(t, "reshard", c.Addr(), "--to", c.Masters[1].Addr(), "--slot-range", "0-999", "--yes").ok()
	g.open()
	if got := rows(p.wait().says("slots again")); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestKeysByPrefixSamplesABigCluster(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 1})
	// Where a scan goes slot by slot, its first pages have only the one or only the other.
	tagged := testbed.KeyIn(0, "job:")
	c.LoadNamed(tagged, 30_000, 10)
	c.LoadNamed("session:", 90_000, 10)
	rcm(t, "keys", c.Addr(), "--by-prefix", "--exclude", "*:??*").ok().says("(total)").omits("sample")
	for _, choice := range [][]string{{}, {"--match", "*:*"}} {
		usage := decode[ignored, prefixResult](rcm(t, append([]string{"keys", c.Addr(), "--by-prefix", "--json"}, choice...)...).ok()).Result
		if !usage.Sampled || len(usage.Prefixes) != 2 || usage.Prefixes[1].Prefix != tagged+"*" {
			t.Fatalf("got %+v", usage)
		}
		for i, keys := range []float64{90_000, 30_000} {
			// Three margins are about six standard errors.
			if row := usage.Prefixes[i]; math.Abs(row.Keys/keys-1) > 3*row.Margin/row.Bytes || row.Margin > row.Bytes/20 {
				t.Errorf("got %+v for %v keys", row, keys)
			}
		}
	}
}
