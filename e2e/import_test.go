package e2e

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestImport(t *testing.T) {
	t.Parallel()
	c, version := newReceiver(t, testbed.Spec{}), testbed.Version(t)

	c.run(t, "copies every type, and can be run again", func(t *testing.T) {
		from := standalone(t)
		testbed.LoadEveryType(t, from.Client)
		from.Load(3000, 20)
		from.Must("SET", "far", "1", "EX", int64(1)<<50)
		want := from.Contents()

		rcm(t, "import", c.Addr(), "--from", from.Addr(), "--dry-run", "--verify").ok().says("idle times are not copied", "a dry run compares no keys")
		wantCount(t, "keys after a dry run", c.Keys(), 0)

		first := transferred(c.importing(t, "--from", from.Addr(), "--verify").run().ok())
		wantCount(t, "copied", first.Copied, int64(len(want)))
		wantCount(t, "verified", first.Verified, int64(len(want)))
		want.Expect(t, c.Contents())
		want.Expect(t, from.Contents())
		if ttl := c.Client().TTL(t.Context(), "hash:\x00\xff\r\n 0").Val(); ttl > time.Hour || ttl < 50*time.Minute {
			t.Errorf("a TTL of an hour became %v", ttl)
		}

		rcm(t, "import", c.Addr(), "--from", "redis://"+from.Addr()).ok().says("Copy 3,242 keys", "0 copied", "3,242 already there").omits("--cutover")
	})

	c.run(t, "existing keys", func(t *testing.T) {
		from, client := standalone(t), c.Client()
		from.Load(100, 10)
		from.Must("SET", "lease", "held", "EX", 3600)
		client.Set(t.Context(), "key:7", "theirs", 0)
		c.importing(t, "--from", from.Addr()).run().exits(1).says(`key \"key:7\" exists`, "--replace or --skip-existing")

		counts := transferred(c.importing(t, "--from", from.Addr(), "--skip-existing", "--verify").run().ok())
		if got := client.Get(t.Context(), "key:7").Val(); counts.Skipped != 1 || got != "theirs" {
			t.Fatalf("skipped %d keys and left %q", counts.Skipped, got)
		}
		wantCount(t, "different", counts.Different, 1)
		c.importing(t, "--from", from.Addr(), "--replace").run().ok()
		from.Contents().Expect(t, c.Contents())

		client.Persist(t.Context(), "lease")
		c.importing(t, "--from", from.Addr()).run().exits(1).says(`key \"lease\" exists`)
	})

	c.run(t, "moves", func(t *testing.T) {
		for _, config := range [][]string{nil, {`rename-command EVALSHA ""`}} {
			c.each("FLUSHALL")
			from := standalone(t, config...)
			testbed.LoadEveryType(t, from.Client)
			want := from.Contents()
			counts := transferred(c.importing(t, "--from", from.Addr(), "--move", "--verify").run().ok().says(`"source_written": false`))
			wantCount(t, "deleted", counts.Deleted, int64(len(want)))
			wantCount(t, "verified", counts.Verified, int64(len(want)))
			wantCount(t, "keys left", from.DBSize(t.Context()).Val(), 0)
			want.Expect(t, c.Contents())
		}
	})

	c.run(t, "a move keeps a write that comes between copy and delete", func(t *testing.T) {
		from := standalone(t)
		from.Must("MSET", "edited", "old", "prolonged", "same")
		from.Must("EXPIRE", "prolonged", 1000)
		from.Must("RPUSH", "queue", "a")
		g := newGate(t, from, "SCRIPT", 1)
		p := c.importing(t, "--from", from.Addr(), "--move", g.flag).start()
		g.await(t, p)
		from.Must("SET", "edited", "new")
		from.Must("PERSIST", "prolonged")
		from.Must("RPUSH", "queue", "b")
		want := from.Contents()
		g.open()
		wantCount(t, "deleted", transferred(p.wait().ok()).Deleted, 3)
		want.Expect(t, c.Contents())
	})

	c.run(t, "a move leaves what it skips", func(t *testing.T) {
		from := standalone(t)
		from.Load(50, 10)
		c.Client().Set(t.Context(), "key:7", "theirs", 0)
		rcm(t, "import", c.Addr(), "--from", from.Addr(), "--move", "--skip-existing", "--verify").ok().says("49 keys equal, 1 not")
		if left := from.Must("KEYS", "*"); left != "[key:7]" {
			t.Fatalf("the source is left with %s", left)
		}
	})

	c.run(t, "verify finds a difference", func(t *testing.T) {
		from := standalone(t)
		from.Load(20, 10)
		from.Must("HSET", "profile", "name", "Ada")
		g := newGate(t, from, "SCAN", 2)
		p := c.importing(t, "--from", from.Addr(), "--verify", g.flag).start()
		g.await(t, p)
		client := c.Client()
		client.HSet(t.Context(), "profile", "name", "Bob")
		client.Del(t.Context(), "key:3")
		g.open()
		counts := transferred(p.wait().exits(1).says("profile", "differs", "key:3", "missing"))
		wantCount(t, "different", counts.Different, 2)
		wantCount(t, "verified", counts.Verified, 19)
	})

	c.run(t, "an interrupted move loses nothing and goes on", func(t *testing.T) {
		from := standalone(t)
		from.Load(5000, 50)
		want := from.Contents()
		g := newGate(t, from, "SCAN", 4)
		p := c.importing(t, "--from", from.Addr(), "--move", g.flag).start()
		g.await(t, p)
		testbed.Must(t, p.Process.Signal(os.Interrupt))
		counts := transferred(p.wait().exits(130))
		wantCount(t, "copied", counts.Copied, c.Keys())
		wantCount(t, "keys on both sides", c.Keys()+from.DBSize(t.Context()).Val(), 5000)
		c.importing(t, "--from", from.Addr(), "--move").run().ok()
		want.Expect(t, c.Contents())
	})

	c.run(t, "follows ASK and MOVED", func(t *testing.T) {
		const asked, moved = cluster.Slot(1), cluster.Slot(2)
		from, old, young := standalone(t, `rename-command DUMP ""`), c.Masters[0], c.Masters[2]
		for _, slot := range []cluster.Slot{asked, moved} {
			from.Must("SET", testbed.KeyIn(slot, "string"), "1")
			from.Must("RPUSH", testbed.KeyIn(slot, "list"), "a", "b")
		}
		g := newGate(t, from, "SCAN", 1)
		p := c.importing(t, "--from", from.Addr(), "--verify", g.flag).start()
		g.await(t, p)
		finish := func(slot cluster.Slot) {
			for _, master := range []*testbed.Server{young, old, c.Masters[1]} {
				master.Must("CLUSTER", "SETSLOT", int(slot), "NODE", string(young.ID))
			}
		}
		for _, slot := range []cluster.Slot{asked, moved} {
			young.Must("CLUSTER", "SETSLOT", int(slot), "IMPORTING", string(old.ID))
			old.Must("CLUSTER", "SETSLOT", int(slot), "MIGRATING", string(young.ID))
		}
		finish(moved)
		g.open()
		// The list's last step names two keys, which must wait for the slot to close.
		testbed.Eventually(t, func() error {
			if n := young.ClusterCountKeysInSlot(t.Context(), int(asked)).Val(); n == 0 {
				return fmt.Errorf("%s has nothing in the open slot", young)
			}
			return nil
		})
		finish(asked)
		p.wait().ok()
		from.Contents().Expect(t, c.Contents())
	})

	c.run(t, "stops before the target would evict", func(t *testing.T) {
		from := standalone(t)
		from.Load(10_000, 1000)
		for i := range 100 { // tiny as dumps, but not in memory
			from.Must("HSET", fmt.Sprint("zeros:", i), "field", strings.Repeat("0", 100_000))
		}
		used, _ := strconv.Atoi(c.Masters[0].Field("used_memory"))
		c.configure(t, "maxmemory-policy", "allkeys-lru")
		c.configure(t, "maxmemory", strconv.Itoa(used+4<<20))
		counts := transferred(c.importing(t, "--from", from.Addr()).run().exits(1).says("maxmemory"))
		wantCount(t, "keys", c.Keys(), counts.Copied)
		for _, master := range c.Masters {
			if evicted := master.Field("evicted_keys"); evicted != "0" || counts.Copied == 0 {
				t.Errorf("%s evicted %s of %d keys", master, evicted, counts.Copied)
			}
		}
	})

	c.run(t, "match, rate and databases", func(t *testing.T) {
		from := standalone(t)
		from.Load(100, 10)
		from.Must("MOVE", "key:99", 3)
		c.importing(t, "--from", from.Addr(), "--match", "key:1*", "--rate", "1MB").run().ok()
		wantCount(t, "keys", c.Keys(), 11)
		c.importing(t, "--from", from.Addr(), "--match", "key:9*", "--match", "key:8?", "--exclude", "*9", "--exclude", "*[0-7]").run().ok()
		wantCount(t, "further keys", c.Client().Del(t.Context(), "key:88").Val()+c.Client().Del(t.Context(), "key:98").Val(), 2)
		for _, flags := range [][]string{nil, {"--match", "key:9*"}, {"--move"}, {"--cutover", "--match", "key:1*"}} {
			c.importing(t, append(flags, "--from", from.Addr())...).run().refuses("database-left-out", "--allow-partial").says("database 3 holds 1 key")
		}
		rcm(t, "--cluster", "import", c.Addr(), "--cluster-from", from.Addr()).exits(1).says("--allow-partial")
		wantCount(t, "keys after refusals", c.Keys(), 11)
		for _, flag := range []string{"--allow-partial", "--db=0"} {
			c.each("FLUSHALL")
			c.importing(t, "--from", from.Addr(), flag).run().ok()
			wantCount(t, "keys", c.Keys(), 99)
		}
		for _, args := range [][]string{{from.Addr(), "--db", "3"}, {"redis://" + from.Addr() + "/3"}} {
			c.each("FLUSHALL")
			c.importing(t, append([]string{"--from"}, args...)...).run().ok()
			testbed.Contents{"key:99": fmt.Sprintf("string expires:false %q", testbed.Value(99, 10))}.Expect(t, c.Contents())
		}
	})

	c.run(t, "function libraries", func(t *testing.T) {
		testbed.Needs(t, "functions", version.AtLeast(7, 0))
		from := standalone(t)
		from.Must("FUNCTION", "LOAD", greeter)
		c.Masters[1].Must("FUNCTION", "LOAD", strings.Replace(greeter, "hello", "bye", 1))
		c.importing(t, "--from", from.Addr()).run().exits(1).says(`function library \"greeter\" exists`)
		c.importing(t, "--from", from.Addr(), "--replace").run().ok()
		c.importing(t, "--from", from.Addr()).run().ok()
		for _, master := range c.Masters {
			if got := master.Must("FCALL", "greet", 0); got != "hello" {
				t.Errorf("%s says %q", master, got)
			}
		}
	})

	c.run(t, "the classic spelling prints what redis-cli does", func(t *testing.T) {
		from := standalone(t)
		importWith := func(binary string, args ...string) result {
			from.Load(20, 10)
			return newProcess(t, binary, append([]string{"--cluster", "import", c.Addr(), "--cluster-from", from.Addr()}, args...)...).run()
		}
		want := importWith("redis-cli", "--cluster-copy").ok()
		c.each("FLUSHALL")
		sameLines(t, importWith(rcmPath, "--cluster-copy").ok(), want)
		wantCount(t, "keys left by a copy", from.DBSize(t.Context()).Val(), 20)

		c.Client().Set(t.Context(), "key:7", "theirs", 0)
		importWith(rcmPath).exits(1).says("BUSYKEY", "key:7")
		importWith(rcmPath, "--cluster-replace").ok()
		wantCount(t, "keys left by a move", from.DBSize(t.Context()).Val(), 0)
		rcm(t, "--cluster", "import", c.Addr(), "--cluster-from", c.Addr()).exits(1).says("[ERR] The source node should not be a cluster node.")
	})

	c.run(t, "refuses", func(t *testing.T) {
		locked := testbed.Start(t, testbed.Spec{Standalone: true, Password: "open-sesame"})
		locked.Load(1, 1)
		c.importing(t, "--from", locked.Addr()).run().exits(1).says("--from-password-file")
		c.importing(t, "--from", locked.Addr(), "--from-pass", "wrong-guess").run().exits(1).omits("wrong-guess")
		c.importing(t, "--from", "redis://:open-sesame@"+locked.Addr()).run().ok().omits("open-sesame")
		c.importing(t, "--from", c.Masters[1].Addr(), "--move").run().exits(1).says("same cluster")
		c.importing(t, "--from", fmt.Sprint("127.0.0.1:", testbed.Port(t))).run().exits(1).says("cannot read the source")
		wantCount(t, "keys", c.Keys(), 1)
		for _, args := range [][]string{
			{},
			{"--from", "nowhere"},
			{"--from", "dump.rdb", "--move"},
			{"--from", "redis-sentinel://127.0.0.1:1"},
			{"--from", locked.Addr(), "--copy", "--move"},
			{"--from", locked.Addr(), "--replace", "--skip-existing"},
			{"--from", locked.Addr(), "--rate", "fast"},
			{"--from", locked.Addr(), "--match", ""},
			{"--from", locked.Addr(), "--pool", "a"},
		} {
			c.importing(t, args...).run().exits(2)
		}
	})
}

func TestImportIsNoSuccessIfTheTargetFailsOver(t *testing.T) {
	t.Parallel()
	c, from := receiver{testbed.NewCluster(t, testbed.Layout{Masters: 1, Replicas: 1})}, standalone(t)
	from.Load(20, 10)
	g := newGate(t, from, "SCAN", 1)
	p := c.importing(t, "--from", from.Addr(), g.flag).start()
	g.await(t, p)
	c.Replicas[0].Must("CLUSTER", "FAILOVER", "TAKEOVER")
	testbed.Settle(t, c.Members()...)
	g.open()
	p.wait().exits(1).says("has failed over to " + c.Replicas[0].Addr())
	c.importing(t, "--from", from.Addr()).run().ok()
	from.Contents().Expect(t, c.Contents())
}

func TestImportAndRestoreCoverEveryDatabase(t *testing.T) {
	t.Parallel()
	version := testbed.Version(t)
	testbed.Needs(t, "several databases in a cluster", version.Valkey && version.AtLeast(9, 0))
	c, from, dir := newReceiver(t, testbed.Spec{Config: []string{"cluster-databases 4"}}), standalone(t), t.TempDir()
	from.Load(3, 10)
	from.Must("MOVE", "key:1", 2)
	from.Must("MOVE", "key:2", 9)
	expect := func() {
		t.Helper()
		wantCount(t, "keys in database 0", c.Keys(), 1)
		if got := c.Owner(cluster.KeySlot("key:1")).Field("db2"); !strings.HasPrefix(got, "keys=1,") {
			t.Fatalf("database 2 has %q", got)
		}
	}
	c.importing(t, "--from", from.Addr(), "--verify", "--allow-partial").run().ok().says("database 9 holds 1 key").omits("database 2 holds")
	expect()
	rcm(t, "backup", c.Addr(), dir).ok()
	c.each("FLUSHALL")
	rcm(t, "restore", c.Addr(), dir, "--server", testbed.Binary(t)).ok()
	expect()

	plain := newReceiver(t, testbed.Spec{})
	rcm(t, "restore", plain.Addr(), dir, "--server", testbed.Binary(t)).exits(1).says("database 2")
	wantCount(t, "keys", plain.Keys(), 0)
}
