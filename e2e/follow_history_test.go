package e2e

import (
	"fmt"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

func TestFollowGoesByTheReplicationHistory(t *testing.T) {
	t.Parallel()
	c := receiver{testbed.NewCluster(t, testbed.Layout{Masters: 1})}
	// follow returns once the cluster has 1,000 keys of the master.
	follow := func(t *testing.T, master *testbed.Server, from string) *follower {
		t.Helper()
		master.Load(1000, 10)
		f := c.following(t, "--from", from, "--follow").await(caughtUp)
		c.awaitCopyOf(t, master)
		return f
	}
	addKeys := func(t *testing.T, master *testbed.Server) {
		t.Helper()
		master.Must("EVAL", "for i = 1, 900 do redis.call('SET', '{new}' .. i, i) end", 1, "{new}")
		awaitTrue(t, "the new keys are not copied", func() bool { return c.Keys() == 1900 })
	}
	keeps := func(t *testing.T, f *follower, keys int64) {
		t.Helper()
		f.wait().exits(1).says("replication history", "may have the only copy")
		wantCount(t, "keys", c.Keys(), keys)
	}

	for name, hasReplica := range map[string]bool{"a crash back to a snapshot": false, "one that keeps the replication ID": true} {
		c.run(t, name, func(t *testing.T) {
			from := standalone(t)
			if hasReplica {
				replicaOf(t, from)
			}
			f := follow(t, from, from.Addr())
			from.SaveRDB()
			addKeys(t, from)
			from.Restart()
			keeps(t, f, 1900)
		})
	}

	c.run(t, "a restart from a current snapshot is followed", func(t *testing.T) {
		testbed.Needs(t, "a master's history in its RDB file", testbed.Version(t).AtLeast(7, 0))
		from := standalone(t)
		replicaOf(t, from)
		f := follow(t, from, from.Addr())
		from.SaveRDB()
		from.Restart()
		addKeys(t, from)
		f.await("connecting again").await(caughtUp).interrupt().wantEqual()
	})

	c.run(t, "a master that comes to replicate an empty one", func(t *testing.T) {
		from, empty := standalone(t), standalone(t)
		f := follow(t, from, from.Addr())
		from.Must("REPLICAOF", empty.Address.Host, empty.Address.Port)
		keeps(t, f, 1000)
	})

	c.run(t, "a replica whose master restarts empty", func(t *testing.T) {
		master := standalone(t)
		replica := replicaOf(t, master)
		f := follow(t, master, replica.Addr())
		master.Kill()
		master.DeleteData()
		master.Restart()
		keeps(t, f, 1000)
	})

	c.run(t, "a cluster's master that returns empty at a new address", func(t *testing.T) {
		from := testbed.NewCluster(t, testbed.Layout{Masters: 2})
		from.Load(1000, 10)
		f := c.following(t, "--from", from.Addr(), "--follow").await(caughtUp)
		from.Masters[1].Kill()
		from.Masters[1].StartOn("127.0.0.2")
		keeps(t, f, 1000)
	})

	c.run(t, "a source whose INFO counts no keys", func(t *testing.T) {
		from := standalone(t)
		from.Load(1000, 10)
		f := c.following(t, "--from", from.Addr(), "--follow", disguise(t, from, uncounted)).await(caughtUp)
		from.Restart()
		keeps(t, f, 1000)
	})

	c.run(t, "a master whose slots are claimed without their keys", func(t *testing.T) {
		testbed.Needs(t, "a drained master that becomes a replica", testbed.Version(t).AtLeast(7, 0))
		from := testbed.NewCluster(t, testbed.Layout{Masters: 1, Empty: 1})
		f := follow(t, from.Masters[0], from.Addr())
		from.Masters[0].Freeze()
		play(from.Empty[0], "CLUSTER DELSLOTSRANGE 0 16383", "CLUSTER ADDSLOTSRANGE 0 16383", "CLUSTER BUMPEPOCH")
		from.Masters[0].Thaw()
		keeps(t, f, 1000)
	})

	for _, behind := range []bool{false, true} {
		c.run(t, fmt.Sprint("a failover after a crash, to a replica that is behind: ", behind), func(t *testing.T) {
			from := testbed.NewCluster(t, testbed.Layout{Masters: 1, Replicas: 1})
			master, replica := from.Masters[0], from.Replicas[0]
			f := follow(t, master, master.Addr()+","+replica.Addr())
			if behind {
				awaitTrue(t, "the replica lags", func() bool { return replica.DBSize(t.Context()).Val() == 1000 })
				cutLink(replica)
			}
			addKeys(t, master)
			master.Kill()
			awaitTrue(t, "the replica has not seen the crash", func() bool { return replica.Field("master_link_status") == "down" })
			replica.Must("CLUSTER", "FAILOVER", "TAKEOVER")
			if behind {
				keeps(t, f, 1900)
				return
			}
			f.await("connecting again").await(caughtUp)
			replica.Must("FLUSHALL")
			awaitTrue(t, "a client's FLUSHALL is not followed", func() bool { return c.Keys() == 0 })
			f.interrupt().wantEqual()
		})
	}

	c.run(t, "a master that hands over all its slots is followed", func(t *testing.T) {
		from := testbed.NewCluster(t, testbed.Layout{Masters: 1, Empty: 1})
		f := follow(t, from.Masters[0], from.Addr())
		rcm(t, "rebalance", from.Addr(), "--use-empty-masters", "--weight", from.Addr()+"=0", "--yes").ok()
		testbed.Eventually(t, func() error { return from.Empty[0].Set(t.Context(), "later", 1, 0).Err() })
		c.awaitCopyOf(t, from.Empty[0])
		f.kill().omits("only copy")
	})
}

func TestFollowStopsForWhatItWouldLeaveOutOrDestroy(t *testing.T) {
	t.Parallel()
	c := receiver{testbed.NewCluster(t, testbed.Layout{Masters: 1})}

	c.run(t, "a database that gets keys", func(t *testing.T) {
		from := standalone(t)
		f := c.following(t, "--from", from.Addr(), "--follow").await(caughtUp)
		from.Must("EVAL", "redis.call('SELECT', 3); redis.call('SET', 'elsewhere', 1)", 0)
		f.wait().refuses("database-left-out", "--allow-partial")
	})

	c.run(t, "a client's key on the cluster, after a flush of the source", func(t *testing.T) {
		from := standalone(t)
		f := c.following(t, "--from", from.Addr(), "--follow").await(caughtUp)
		c.Masters[0].Must("SET", "theirs", 1)
		from.Must("FLUSHALL")
		f.wait().refuses("target-has-data", "--replace")
		wantCount(t, "keys", c.Keys(), 1)
	})

	c.run(t, "keys that the source evicts", func(t *testing.T) {
		from := standalone(t, "maxmemory-policy allkeys-lru")
		from.Load(1000, 1000)
		f := c.following(t, "--from", from.Addr(), "--follow").await(caughtUp)
		from.Must("CONFIG", "SET", "maxmemory", 1)
		f.wait().refuses("source-evicts", "--allow-eviction")
		wantCount(t, "keys", c.Keys(), 1000)
	})

	c.run(t, "the cluster's own function library", func(t *testing.T) {
		testbed.Needs(t, "functions", testbed.Version(t).AtLeast(7, 0))
		from := standalone(t)
		c.Masters[0].Must("FUNCTION", "LOAD", greeter+" -- theirs")
		f := c.following(t, "--from", from.Addr(), "--follow").await(caughtUp)
		from.Must("FUNCTION", "LOAD", greeter)
		f.wait().refuses("target-has-data", "--replace")
	})
}
