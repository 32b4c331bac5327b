package e2e

import (
	"fmt"
	"strconv"
	"testing"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/testbed"
)

func TestAnImportThatCannotBeSafeIsARisk(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 1})
	from := testbed.Start(t, testbed.Spec{Standalone: true})
	from.Load(100, 10)
	args := []string{"import", c.Addr(), "--from", from.Addr()}

	c.Masters[0].Must("ACL", "SETUSER", "blind", "on", "nopass", "~*", "+@all", "-info")
	refusesRisk(t, "memory-unchecked", "--allow-eviction", append(args, "--user", "blind")...)
	from.Must("REPLICAOF", "127.0.0.1", testbed.Port(t))
	refusesRisk(t, "stale-source", "--allow-data-loss", args...)
	wantCount(t, "keys", c.Keys(), 0)
	rcm(t, append(args, "--allow-data-loss")...).ok()
	wantCount(t, "keys", c.Keys(), 100)
}

func TestAnImportIsCompleteOrFails(t *testing.T) {
	t.Parallel()
	c := receiver{testbed.NewCluster(t, testbed.Layout{Masters: 1})}

	c.run(t, "hidden functions", func(t *testing.T) {
		testbed.Needs(t, "functions", testbed.Version(t).AtLeast(7, 0))
		from := standalone(t)
		from.Must("FUNCTION", "LOAD", greeter)
		for _, denied := range []string{"-function", "-info"} {
			from.Must("ACL", "SETUSER", "default", denied)
			c.importing(t, "--from", from.Addr()).run().refuses("hidden-functions", "--allow-partial")
		}
		c.importing(t, "--from", from.Addr(), "--allow-partial").run().ok()
	})

	c.run(t, "a high database, and field TTLs, without INFO", func(t *testing.T) {
		from := standalone(t, "databases 32", `rename-command INFO ""`, `rename-command DUMP ""`)
		if hasFieldTTLs(testbed.Version(t)) {
			c.importFieldTTLs(t, from)
		}
		from.Must("EVAL", "redis.call('SELECT', 20); redis.call('SET', 'high', 1)", 0)
		c.importing(t, "--from", from.Addr()).run().refuses("database-left-out", "--allow-partial").says("database 20")
	})

	c.run(t, "a copy by type from a release that rcm does not know", func(t *testing.T) {
		from := standalone(t)
		play(from, "SET string 1", "RPUSH list a")
		future := disguise(t, from, func(name string, args []string) []string {
			return map[string][]string{"INFO": answer("(string.gsub(redis.call('INFO', unpack(ARGV)), '_version:%d+', '_version:99'))", args...)}[name]
		})
		c.importing(t, "--from", from.Addr(), "--verify", future).run().ok()
		c.each("FLUSHALL")
		from.Must("ACL", "SETUSER", "default", "-dump")
		for range 2 {
			c.importing(t, "--from", from.Addr(), "--move", future).run().refuses("state-left-out", "--allow-partial")
			wantCount(t, "keys left", from.DBSize(t.Context()).Val(), 2)
			from.Contents().Expect(t, c.Contents())
		}
	})

	c.run(t, "the keys of an abandoned move, in a cluster and in its backup", func(t *testing.T) {
		from, dir := testbed.NewCluster(t, testbed.Layout{Masters: 1, Empty: 1}), t.TempDir()
		owner, other := from.Masters[0], from.Empty[0]
		owner.Must("MSET", testbed.KeyIn(5, "stays"), 1, testbed.KeyIn(5, "moves"), 1)
		other.Must("CLUSTER", "SETSLOT", 5, "IMPORTING", string(owner.ID))
		owner.Must("MIGRATE", other.Address.Host, other.Address.Port, testbed.KeyIn(5, "moves"), 0, 60000)
		other.Must("CLUSTER", "SETSLOT", 5, "STABLE")
		rcm(t, "backup", from.Addr(), dir).ok()
		refusesRisk(t, "unserved-keys", "--allow-partial", "restore", c.Addr(), dir, "--server", testbed.Binary(t))
		if !compat.HidesStrays.In(testbed.Version(t)) {
			c.importing(t, "--from", from.Addr()).run().refuses("unserved-keys", "--allow-partial")
		}
		wantCount(t, "keys", c.Keys(), 1)
	})

	during := func(t *testing.T, from *testbed.Server, change func()) result {
		t.Helper()
		from.Load(10, 10)
		g := newGate(t, from, "SCAN", 1)
		p := command(t, "import", c.Addr(), "--from", from.Addr(), g.flag).start()
		g.await(t, p)
		change()
		g.open()
		return p.wait()
	}
	c.run(t, "a source that is written to", func(t *testing.T) {
		from := standalone(t)
		during(t, from, func() { from.Must("SET", "key:1", "later") }).ok().says("was written to", "--cutover")
	})
	c.run(t, "a source that syncs from an empty master", func(t *testing.T) {
		from, empty := standalone(t), standalone(t)
		during(t, from, func() {
			from.Must("REPLICAOF", empty.Address.Host, empty.Address.Port)
			awaitTrue(t, "it has not synced", func() bool { return from.Field("master_link_status") == "up" })
		}).exits(1).says("keys may be missing")
	})
}

func TestImportDoesNotMakeItsSourceEvict(t *testing.T) {
	t.Parallel()
	c, from := receiver{testbed.NewCluster(t, testbed.Layout{Masters: 1})}, standalone(t, "maxmemory-policy allkeys-lru")
	from.Load(10_000, 1000)
	for i := range 20 { // among small values, in which batches have grown large
		from.Must("SET", fmt.Sprint("page:", i), testbed.Value(i, 200_000))
	}
	from.Must("SET", "blob", testbed.Value(0, 3<<20))
	// MEMORY USAGE, and a first chunk, see only the small elements of these.
	from.Must("EVAL", "for i = 1, 2000 do redis.call('HSET', 'hash', i, i); redis.call('RPUSH', 'tail', i) end", 0)
	for i := range 30 {
		from.Must("HSET", "hash", fmt.Sprint("large:", i), testbed.Value(i, 100_000))
		from.Must("RPUSH", "tail", testbed.Value(i, 100_000))
	}
	want := from.Contents()
	limit := func(headroom int) {
		from.Must("CLIENT", "KILL", "TYPE", "normal", "SKIPME", "no") // whose buffers would be freed later
		var used int
		testbed.Eventually(t, func() (err error) {
			used, err = strconv.Atoi(from.InfoMap(t.Context(), "memory").Item("Memory", "used_memory"))
			return err
		})
		from.Must("CONFIG", "SET", "maxmemory", used+headroom)
	}
	for _, flag := range []string{"--verify", "--cutover"} {
		c.each("FLUSHALL")
		limit(2 << 20)
		c.importing(t, "--from", from.Addr(), flag).run().ok()
		if evicted := from.Field("evicted_keys"); evicted != "0" {
			t.Fatalf("%s made the source evict %s keys", flag, evicted)
		}
		want.Expect(t, c.Contents())
	}

	from.Must("CONFIG", "SET", "min-replicas-to-write", 0)
	c.each("FLUSHALL")
	g := newGate(t, from, "SCAN", 1)
	p := c.importing(t, "--from", from.Addr(), g.flag).start()
	g.await(t, p)
	from.Must("SET", "too much", testbed.Value(0, 3<<20))
	awaitTrue(t, "nothing is evicted", func() bool { return from.Field("evicted_keys") != "0" })
	g.open()
	p.wait().refuses("source-evicts", "--allow-eviction").says("has evicted")

	c.each("FLUSHALL")
	from = standalone(t, "maxmemory-policy allkeys-lru")
	from.Load(1000, 100)
	limit(0)
	c.importing(t, "--from", from.Addr()).run().refuses("source-evicts", "--allow-eviction").says("would make it evict")
	from.Must("ACL", "SETUSER", "blind", "on", ">blind", "~*", "+@all", "-@dangerous")
	c.importing(t, "--from", "redis://blind:blind@"+from.Addr()).run().refuses("memory-unchecked", "--allow-eviction")
	wantCount(t, "keys", c.Keys(), 0)
	wantCount(t, "failed", transferred(c.importing(t, "--from", from.Addr(), "--allow-eviction").run().ok()).Failed, 0)
}
