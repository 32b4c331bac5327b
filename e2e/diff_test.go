package e2e

import (
	"cmp"
	"fmt"
	"math/bits"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

type diffResult struct {
	Differences []struct {
		Kind     string
		Name     any
		Database int
	}
	A, B     struct{ Keys int64 }
	Equal    bool
	Complete bool
	Counts   map[string]int64
}

func diffing(t *testing.T, args ...string) *process {
	t.Helper()
	return command(t, append([]string{"diff", "--server", testbed.Binary(t)}, args...)...)
}

// differs checks the exit code, and the lines ahead of the summary.
func (r result) differs(want ...string) result {
	r.t.Helper()
	lines, _, _ := strings.Cut(r.exits(min(len(want), 1)).stdout, "\nDifferent: ")
	got := list.Map(slices.Sorted(strings.Lines(lines)), func(line string) string { return strings.TrimSuffix(line, "\n") })
	if slices.Sort(want); len(want) == 0 {
		return r.says("Equal: ")
	} else if !slices.Equal(got, want) {
		r.t.Fatalf("want the differences %q, but %s", want, r)
	}
	return r
}

// halfMove opens a key's slot, and moves only that key.
func halfMove(from, to *testbed.Server, key string) {
	slot := int(cluster.KeySlot(key))
	to.Must("CLUSTER", "SETSLOT", slot, "IMPORTING", string(from.ID))
	from.Must("CLUSTER", "SETSLOT", slot, "MIGRATING", string(to.ID))
	from.Must("MIGRATE", to.Address.Host, to.Address.Port, key, 0, 5000)
}

func pushMillion(server *testbed.Server, key string) {
	server.Must("EVAL", "for i = 0, 999 do local items = {} for j = 1, 1000 do items[j] = i * 1000 + j end redis.call('RPUSH', KEYS[1], unpack(items)) end return 1", 1, key)
}

func TestDiffFindsEachKindOfDifference(t *testing.T) {
	t.Parallel()
	// A encodes and dumps every value in another way than B.
	a := testbed.Start(t, testbed.Spec{Standalone: true, Binary: cmp.Or(testbed.Older(), testbed.Binary(t)), Config: []string{
		"rdbcompression no", "hash-max-ziplist-entries 0", "zset-max-ziplist-entries 0", "list-max-ziplist-size 2", "stream-node-max-entries 3", "hll-sparse-max-bytes 0",
	}})
	b := testbed.NewCluster(t, testbed.Layout{Masters: 2})
	on := func(key string) *testbed.Server { return b.Owner(cluster.KeySlot(key)) }
	diffing(t, a.Addr(), b.Addr()).run().differs()
	for _, client := range []redis.UniversalClient{a, b.Client()} {
		testbed.LoadEveryType(t, client)
		for i := range 600 {
			testbed.Must(t, client.PFAdd(t.Context(), fmt.Sprint("visitors:", bits.Len(uint(i))), i).Err())
		}
	}
	equal := decode[ignored, diffResult](diffing(t, a.Addr(), b.Addr(), "--json").run().ok()).Result
	if !equal.Equal || equal.A.Keys != b.Keys() || equal.B.Keys != b.Keys() {
		t.Fatalf("got %+v for %d keys", equal, b.Keys())
	}

	// With as many keys on either side, only their names show these.
	a.Must("SET", "left\xff", 1)
	on("right\n").Must("SADD", "right\n", 1)
	onOneSide := []string{"only-in-a\t" + `"left\xff"`, "only-in-b\t" + `"right\n"`}
	diffing(t, a.Addr(), b.Addr()).run().differs(onOneSide...)

	for key, commands := range map[string][2][]any{
		"type":       {{"SET", "type", "x"}, {"RPUSH", "type", "x"}},
		"text":       {{"SET", "text", "one"}, {"SET", "text", "two"}},
		"order":      {{"RPUSH", "order", 1, 2}, {"RPUSH", "order", 2, 1}},
		"score":      {{"ZADD", "score", 1, "m"}, {"ZADD", "score", 2, "m"}},
		"count":      {{"PFADD", "count", 1, 2}, {"PFADD", "count", 1, 3}},
		"both":       {{"SET", "both", 1, "EX", 9000}, {"SET", "both", 2}},
		"ttl:never":  {{"SET", "ttl:never", 1}, {"SET", "ttl:never", 1, "EX", 9000}},
		"ttl:longer": {{"SET", "ttl:longer", 1, "EX", 9000}, {"SET", "ttl:longer", 1, "EX", 9040}},
	} {
		a.Must(commands[0]...)
		on(key).Must(commands[1]...)
	}
	want := slices.Concat(onOneSide, []string{"type\ttype", "value\ttext", "value\torder", "value\tscore", "value\tboth", "value\tcount", "expiry\tttl:never", "expiry\tttl:longer"})
	var libraries []string
	if a.Do(t.Context(), "FUNCTION", "LOAD", greeter).Err() == nil {
		libraries = []string{"library\tgreeter"}
		for _, master := range b.Masters {
			master.Must("FUNCTION", "LOAD", greeter+" -- changed")
		}
	}
	all := append(b.Members(), a)
	changes := func() []string {
		return list.Map(all, func(s *testbed.Server) string { return s.Field("rdb_changes_since_last_save") })
	}
	before := changes()
	setUser(t, all, "reader", ">secret", "~*", "+@read", "+info", "+select", "+cluster", "+function")
	a.Must("CONFIG", "SET", "maxmemory-policy", "allkeys-lfu")
	a.Must("CONFIG", "SET", "lfu-log-factor", 0) // each access counts
	a.Must("CONFIG", "SET", "lfu-decay-time", 0)
	diffing(t, "redis://reader:secret@"+a.Addr(), b.Addr(), "--user", "reader", "-a", "secret").run().differs(append(want, libraries...)...).says("5 with another value")
	if after := changes(); !slices.Equal(after, before) {
		t.Errorf("the counts of changes went from %v to %v", before, after)
	}
	if a.Do(t.Context(), "CLIENT", "NO-TOUCH", "OFF").Err() == nil {
		frequency := a.Must("OBJECT", "FREQ", "order")
		diffing(t, a.Addr(), b.Addr(), "--match", "order").run().exits(1)
		if now := a.Must("OBJECT", "FREQ", "order"); now != frequency {
			t.Errorf("comparing changed a frequency from %s to %s", frequency, now)
		}
	}

	diffing(t, b.Addr(), a.Addr(), "--match", "t*", "--match", "left*", "--exclude", "ttl:l*", "--exclude", "type").run().
		differs(append(libraries, "only-in-b\t"+`"left\xff"`, "value\ttext", "expiry\tttl:never")...)
	found := decode[ignored, diffResult](diffing(t, a.Addr(), b.Addr(), "--json", "--match", "left*").run().exits(1)).Result
	if found.Equal || !found.Complete || found.Counts["only_in_a"] != 1 || fmt.Sprint(found.Differences[0].Name) != "map[base64:bGVmdP8=]" {
		t.Errorf("got %+v", found)
	}
	diffing(t, a.Addr(), b.Addr(), "--from-user", "reader", "--from-pass", "wrong").run().exits(1).says("cannot read A", "--from-password-file")
	diffing(t, a.Addr(), b.Addr(), "--user", "reader", "-a", "wrong").run().exits(1).says("cannot read B", "with --password-file")
	diffing(t, a.Addr(), "nowhere").run().exits(2).says("B: there is no file")
}

func TestDiffReadsEverySource(t *testing.T) {
	t.Parallel()
	single, c, dir := standalone(t), testbed.NewCluster(t, testbed.Layout{Masters: 2}), t.TempDir()
	replica := replicaOf(t, single)
	sentinel := startSentinel(t, single)
	source, target := c.Masters[0], c.Masters[1]
	moved, staying := testbed.KeyIn(5, "moved"), testbed.KeyIn(5, "staying")
	for _, client := range []redis.UniversalClient{single, c.Client()} {
		for i := range 50 {
			testbed.Must(t, client.HSet(t.Context(), fmt.Sprint("key\xff", i), "field", i).Err())
		}
		testbed.Must(t, client.MSet(t.Context(), moved, 1, staying, 2).Err())
	}
	single.Must("WAIT", 1, 0)
	single.Must("SAVE")
	whole, halfMoved, pool := filepath.Join(dir, "whole"), filepath.Join(dir, "half"), filepath.Join(dir, "pool.yml")
	testbed.Must(t, os.WriteFile(pool, fmt.Appendf(nil, "pool:\n  listen: 127.0.0.1:1\n  redis: true\n  servers:\n  - %s:1\n", single), 0o600))
	rcm(t, "backup", c.Addr(), whole).ok()
	halfMove(source, target, moved)
	rcm(t, "backup", c.Addr(), halfMoved).ok()
	diffing(t, c.Addr(), single.Addr(), "--timeout", "500ms").run().exits(1).says("slot 5: open for a move").omits("Equal", "only-in")
	rcm(t, "fix", c.Addr(), "--yes").ok()

	file := filepath.Join(single.Dir, "dump.rdb")
	sides := []string{replica.Addr(), "redis-sentinel://" + sentinel.Addr() + "/cache", pool, file, whole, halfMoved, c.Addr()}
	for i, side := range sides {
		diffing(t, side, sides[(i+1)%len(sides)]).run().differs().says("52 keys in A", "and 52 in B")
	}
	single.Must("COPY", moved, moved, "DB", 1) // where no client of the pool can see it
	diffing(t, pool, single.Addr()).run().differs("only-in-b\tdb1\t" + moved)
	single.Must("EVAL", "redis.call('SELECT', 1) return redis.call('DEL', KEYS[1])", 1, moved)
	single.Must("DEL", moved)
	single.Must("SET", staying, 3)
	single.Must("SET", "new", 1)
	for _, stored := range []string{file, halfMoved} {
		diffing(t, stored, single.Addr()).run().differs("only-in-a\t"+moved, "value\t"+staying, "only-in-b\tnew")
	}
	diffing(t, single.Addr(), halfMoved).run().differs("only-in-b\t"+moved, "value\t"+staying, "only-in-a\tnew")
}

func TestDiffComparesEveryDatabase(t *testing.T) {
	t.Parallel()
	layout, hasDatabases := testbed.Layout{Masters: 1}, compat.ClusterDatabases.In(testbed.Version(t))
	if hasDatabases {
		layout.Config = []string{"cluster-databases 4"}
	}
	a, b := standalone(t), testbed.NewCluster(t, layout).Masters[0]
	set := func(server *testbed.Server, db int, value string) {
		server.Must("EVAL", "if ARGV[1] ~= '0' then redis.call('SELECT', ARGV[1]) end return redis.call('SET', KEYS[1], ARGV[2])", 1, "key", db, value)
	}
	set(a, 9, "nine")
	set(b, 0, "nine")
	diffing(t, a.Addr(), b.Addr()).run().differs("only-in-a\tdb9\tkey", "only-in-b\tkey")
	diffing(t, b.Addr(), a.Addr()).run().differs("only-in-b\tdb9\tkey", "only-in-a\tkey")
	diffing(t, a.Addr(), b.Addr(), "--db", "9").run().differs() // an import would have put it in database 0
	diffing(t, b.Addr(), "redis://"+a.Addr()+"/9").run().differs()
	diffing(t, b.Addr(), b.Addr(), "--db", "9").run().exits(1).says("neither side has a database 9")
	setUser(t, []*testbed.Server{a}, "reader", ">secret", "~*", "+@all", "-select")
	for _, flags := range [][]string{nil, {"--db", "9"}} {
		diffing(t, append(flags, b.Addr(), "redis://reader:secret@"+a.Addr())...).run().exits(1).says("NOPERM").omits("Equal", "only-in-b")
	}
	if hasDatabases {
		set(a, 2, "same")
		set(b, 2, "same")
		set(a, 3, "one")
		set(b, 3, "two")
		set(b, 1, "same")
		diffing(t, a.Addr(), b.Addr()).run().differs("only-in-a\tdb9\tkey", "only-in-b\tkey", "value\tdb3\tkey", "only-in-b\tdb1\tkey")
		diffing(t, a.Addr(), b.Addr(), "--db", "3").run().differs("value\tkey")
		diffing(t, "redis://"+a.Addr()+"/2", "redis://"+b.Addr()+"/1").run().differs()
	}
}

func TestDiffReadsAKeyAgain(t *testing.T) {
	t.Parallel()
	a, b := standalone(t), standalone(t)
	a.Must("SET", "late", "new")
	b.Must("SET", "late", "old")
	g := newGate(t, b, "GET", 2)
	p := diffing(t, a.Addr(), b.Addr(), g.flag).start()
	g.await(t, p)
	b.Must("SET", "late", "new")
	g.open()
	p.wait().differs()
}

func TestDiffFindsOneElementInAMillion(t *testing.T) {
	t.Parallel()
	a, b := standalone(t), standalone(t)
	pushMillion(a, "big")
	pushMillion(b, "big")
	diffing(t, a.Addr(), b.Addr()).run().differs()
	if stats := a.Must("INFO", "commandstats") + b.Must("INFO", "commandstats"); strings.Contains(stats, "cmdstat_dump") {
		t.Error("the key was dumped, which stalls a server")
	}
	a.Must("SAVE") // files are not read again, which saves time here
	b.Must("LSET", "big", 987_654, "other")
	b.Must("SAVE")
	diffing(t, filepath.Join(a.Dir, "dump.rdb"), filepath.Join(b.Dir, "dump.rdb")).run().differs("value\tbig")
}

func TestDiffMakesNeitherSideEvict(t *testing.T) {
	t.Parallel()
	roomy, cache := standalone(t), standalone(t, "maxmemory-policy allkeys-lru")
	for _, server := range []*testbed.Server{roomy, cache} {
		server.Load(2000, 100)
		server.Must("SETRANGE", "same", 1_900_000, "x")
		server.Must("SET", "grown", "x")
	}
	cache.Must("SETRANGE", "grown", 5_000_000, "x")
	cache.Must("CONFIG", "SET", "maxmemory", cluster.Info{"used": cache.Field("used_memory")}.Int("used")+1_500_000)
	diffing(t, roomy.Addr(), cache.Addr()).run().differs("value\tgrown")
	diffing(t, cache.Addr(), roomy.Addr()).run().differs("value\tgrown")
	if evicted := cache.Field("evicted_keys"); evicted != "0" {
		t.Errorf("%s keys were evicted", evicted)
	}
	cache.Must("CONFIG", "SET", "maxmemory", 1)
	diffing(t, roomy.Addr(), cache.Addr(), "--json").run().refuses("source-evicts", "--allow-eviction")
}

func TestDiffOutlastsAMove(t *testing.T) {
	t.Parallel()
	single, c := standalone(t), testbed.NewCluster(t, testbed.Layout{Masters: 2})
	single.Load(6000, 10)
	c.Load(6000, 10)
	for i, sides := range [][]string{{c.Addr(), single.Addr()}, {single.Addr(), c.Addr()}} {
		// It is in a slot that moves, so a scan of neither master may see it.
		extra := testbed.KeyIn(cluster.Slot(1000*i), "extra")
		c.Masters[0].Must("SET", extra, 1)
		g := newGate(t, c.Masters[0], "SCAN", 1)
		p := diffing(t, sides[0], sides[1], g.flag, "--connect-timeout", "1m").start()
		g.await(t, p)
		rcm(t, "reshard", c.Addr(), "--to", c.Masters[1].Addr(), "--slot-range", fmt.Sprintf("%d-%d", 1000*i, 1000*i+999), "--yes").ok()
		g.open()
		p.wait().differs([]string{"only-in-a\t", "only-in-b\t"}[i]+extra).says("6,000", "6,001")
		c.Masters[1].Must("DEL", extra)
	}
}
