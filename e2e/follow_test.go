package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// repeat runs a command over and over, and returns the function that stops that and tells how
// many the server acknowledged.
func repeat(t *testing.T, server *testbed.Server, command ...any) (stop func() (acknowledged int64)) {
	t.Helper()
	s := &shuffler{client: func(string) redis.UniversalClient { return server.Client }, fixed: command}
	s.start(t)
	s.awaitWrites(t, 1)
	return func() int64 {
		s.halt()
		return s.writes.Load()
	}
}

func TestFollow(t *testing.T) {
	t.Parallel()
	c, version := newReceiver(t, testbed.Spec{}), testbed.Version(t)

	c.run(t, "refuses", func(t *testing.T) {
		from := standalone(t)
		for _, args := range [][]string{
			{"--follow", "--move"},
			{"--cutover", "--skip-existing"},
			{"--follow", "--max-pause", "1s"},
			{"--cutover", "--max-pause", "2"},
			{"--cutover", "--max-pause", "0s"},
			{"--follow", "--writers-stopped"},
		} {
			c.importing(t, append(args, "--from", from.Addr())...).run().exits(2)
		}
		c.importing(t, "--from", "dump.rdb", "--follow").run().exits(2).says("no writes to follow")
		c.importing(t, "--from", replicaOf(t, from).Addr(), "--cutover").run().exits(1).says("import from " + from.Addr())
		deaf := standalone(t, `rename-command HELLO ""`, `rename-command CONFIG ""`)
		c.importing(t, "--from", deaf.Addr(), "--follow").run().exits(1).says("cannot be followed without")
	})

	c.run(t, "asks before it touches the target's own keys", func(t *testing.T) {
		from, client := standalone(t), c.Client()
		from.Load(20, 10)
		args := []string{"--from", from.Addr(), "--follow", "--match", "key:?", "--match", "key:??", "--exclude", "*x"}
		client.Set(t.Context(), "key:x", "outside the pattern", 0)
		c.following(t, args...).await(caughtUp).interrupt().wantEqual()
		c.following(t, args...).await(caughtUp).interrupt().wantEqual() // its copies are not its own

		for key, says := range map[string]string{"key:7": "another value", "key:99": "the source lacks"} {
			client.Set(t.Context(), key, "theirs", 0)
			c.importing(t, append(args, "--dry-run")...).run().exits(1).says(says, key)
			c.importing(t, append(args, "--yes")...).run().refuses("target-has-data", "--replace")
			if got := client.Get(t.Context(), key).Val(); got != "theirs" {
				t.Fatalf("%s has become %q", key, got)
			}
			f := c.following(t, append(args, "--replace")...).await(caughtUp)
			from.Must("MSET", "key:x", "ours", "key:1", key)
			f.interrupt().wantEqual()
		}
		from.Must("SET", "key:x", "outside the pattern")
		from.Contents().Expect(t, c.Contents())
	})

	c.run(t, "Ctrl-C drains, and does not call a moving source equal", func(t *testing.T) {
		from := standalone(t)
		from.Must("SET", "counter", 0)
		g := newGate(t, from, "SCAN", 2) // that of the last comparison
		f := c.following(t, "--from", from.Addr(), "--follow", g.flag).await(caughtUp)
		from.Must("INCR", "counter")
		go func() {
			<-g.reached
			from.Incr(t.Context(), "counter")
			g.open()
		}()
		if r := f.interrupt().says("still being written to"); r.followed().Equal || c.Client().Get(t.Context(), "counter").Val() == "0" {
			t.Fatal(r)
		}
	})

	c.run(t, "Ctrl-C keeps what clients have written to the cluster", func(t *testing.T) {
		from, client := standalone(t), c.Client()
		from.Load(20, 10)
		f := c.following(t, "--from", from.Addr(), "--follow").await(caughtUp)
		client.Set(t.Context(), "key:3", "theirs", 0)
		client.Set(t.Context(), "extra", "theirs", 0)
		want := c.Contents()
		f.interrupt().says("differences in 2 keys")
		want.Expect(t, c.Contents())
	})

	c.run(t, "it ends when another run cuts over", func(t *testing.T) {
		from := standalone(t)
		f := c.following(t, "--from", from.Addr(), "--follow").await(caughtUp)
		c.following(t, "--from", from.Addr(), "--cutover").wait().ok()
		f.wait().exits(1).says("another import has closed")
	})

	c.run(t, "a flush of the target", func(t *testing.T) {
		from := standalone(t)
		from.Load(20, 10)
		f := c.following(t, "--from", from.Addr(), "--follow").await(caughtUp)
		c.each("FLUSHALL")
		c.awaitCopyOf(t, from)
		f.kill().says("the cluster was flushed")
	})

	for _, held := range []string{"SCAN", "MGET"} {
		c.run(t, "the first TTL comes just before "+held, func(t *testing.T) {
			from := standalone(t)
			from.Load(20, 10)
			g := newGate(t, from, held, 1)
			f := c.following(t, "--from", from.Addr(), "--follow", g.flag)
			g.await(t, f.process)
			from.Must("EXPIRE", "key:3", 3600)
			if held == "SCAN" {
				awaitTrue(t, "the key is not copied", func() bool { return c.Keys() == 1 })
			}
			g.open()
			f.await(caughtUp).interrupt().wantEqual()
			from.Contents().Expect(t, c.Contents())
		})
	}

	c.run(t, "a big key that never rests", func(t *testing.T) {
		from := standalone(t)
		from.Must("EVAL", "for i = 1, 5000 do redis.call('ZADD', 'leaders', i, 'player:' .. i) end", 0)
		stop := repeat(t, from, "ZINCRBY", "leaders", 1, "ada")
		f := c.following(t, "--from", from.Addr(), "--follow").await(`key "leaders"`).await("copied only every")
		stop()
		f.interrupt().wantEqual()
		from.Contents().Expect(t, c.Contents())
	})

	c.run(t, "a full backlog loses nothing", func(t *testing.T) {
		from, long := standalone(t), testbed.KeyIn(5, strings.Repeat("x", 1<<20))
		from.Must("SET", "deleted", 1)
		g := newGate(t, c.Owner(5), "UNLINK", 1)
		f := c.following(t, "--from", from.Addr(), "--follow", g.flag).await(caughtUp)
		for i := range 20 {
			from.Must("EVAL", "redis.call('SET', KEYS[1], 1); redis.call('DEL', KEYS[1])", 1, fmt.Sprint(long, i))
		}
		f.await("the backlog is full")
		from.Must("RENAME", "deleted", long)
		g.open()
		c.awaitCopyOf(t, from)
		f.kill()
	})

	c.run(t, "a source that stays away is no hang", func(t *testing.T) {
		from := standalone(t)
		f := c.following(t, "--from", from.Addr(), "--follow", "--timeout", "2000").await(caughtUp)
		from.Kill()
		f.wait().exits(1).says(from.Addr(), "after trying for 2s")
	})

	c.run(t, "notifications need consent, and are put back", func(t *testing.T) {
		from := standalone(t, `rename-command HELLO ""`, "notify-keyspace-events Kx")
		setting := func() string { return from.Must("CONFIG", "GET", "notify-keyspace-events") }
		before := setting()
		c.importing(t, "--from", from.Addr(), "--follow").run().exits(1).says("--yes")
		f := c.following(t, "--from", from.Addr(), "--follow", "--yes").await(caughtUp)
		from.Must("CONFIG", "SET", "notify-keyspace-events", "xK")
		from.Must("SET", "unannounced", 1)
		f.await("were turned off").await(caughtUp).interrupt().wantEqual()
		if after := setting(); after != before {
			t.Errorf("the setting is %s, want %s", after, before)
		}
	})

	c.run(t, "a slot of the source that stays half moved", func(t *testing.T) {
		from := testbed.NewCluster(t, testbed.Layout{Masters: 1, Empty: 1})
		owner, other, client := from.Masters[0], from.Empty[0], from.Client()
		key := func(name string) string { return testbed.KeyIn(5, name) }
		owner.Must("MSET", key("stays"), 1, key("moves"), 1, key("deleted"), 1)
		other.Must("CLUSTER", "SETSLOT", 5, "IMPORTING", string(owner.ID))
		owner.Must("CLUSTER", "SETSLOT", 5, "MIGRATING", string(other.ID))
		f := c.following(t, "--from", from.Addr(), "--follow").await(caughtUp)
		owner.Must("MIGRATE", other.Address.Host, other.Address.Port, key("moves"), 0, 60000)
		client.Incr(t.Context(), key("moves"))
		client.Del(t.Context(), key("deleted"))
		client.RPush(t.Context(), key("large"), testbed.Value(0, 3<<20))
		f.interrupt().wantEqual()
		owner.Must("MIGRATE", other.Address.Host, other.Address.Port, key("stays"), 0, 60000)
		other.Must("CLUSTER", "SETSLOT", 5, "NODE", string(other.ID))
		other.Contents().Expect(t, c.Contents())
	})

	c.run(t, "function libraries, and a database that is left out", func(t *testing.T) {
		testbed.Needs(t, "functions", version.AtLeast(7, 0))
		from, owner := standalone(t), c.Owner(cluster.KeySlot("any"))
		f := c.following(t, "--from", from.Addr(), "--follow", "--allow-partial").await(caughtUp)
		from.Must("FUNCTION", "LOAD", greeter)
		testbed.Eventually(t, func() error { return owner.FCall(t.Context(), "greet", nil).Err() })
		from.Must("FUNCTION", "DELETE", "greeter")
		from.Must("SET", "elsewhere", 1)
		from.Must("MOVE", "elsewhere", 3)
		f.await("database 3").interrupt().wantEqual()
		if libraries := owner.Must("FUNCTION", "LIST"); libraries != "[]" || c.Keys() > 0 {
			t.Errorf("the target has %d keys and the libraries %s", c.Keys(), libraries)
		}
	})
}

func TestFollowCoversEveryDatabase(t *testing.T) {
	t.Parallel()
	version := testbed.Version(t)
	testbed.Needs(t, "several databases in a cluster", version.Valkey && version.AtLeast(9, 0))
	c, from := receiver{testbed.NewCluster(t, testbed.Layout{Spec: testbed.Spec{Config: []string{"cluster-databases 4"}}, Masters: 1})}, standalone(t)
	from.Load(3, 10)
	f := c.following(t, "--from", from.Addr(), "--follow").await(caughtUp)
	from.Must("MOVE", "key:1", 2)
	f.await("database 2").await(caughtUp)
	from.Must("MOVE", "key:2", 2)
	f.interrupt().wantEqual()
	if got := c.Masters[0].Field("db2"); c.Keys() != 1 || !strings.HasPrefix(got, "keys=2,") {
		t.Fatalf("database 0 has %d keys, and database 2 has %q", c.Keys(), got)
	}
}
