package e2e

import (
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rcm-cli/rcm/internal/testbed"
)

func TestNothingErasesTheOnlyCopyOfAnEmptiedMastersKeys(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Spec: quickToServe, Masters: 1, Replicas: 1, Spare: 1})
	master, replica := c.Masters[0], c.Replicas[0]
	c.Load(300, 10)
	awaitTrue(t, "the replica lags", func() bool { return replica.DBSize(t.Context()).Val() == 300 })
	cutReplication(t, replica)
	master.Kill()
	master.DeleteData()
	master.Restart()

	for _, args := range [][]string{
		{"del-node", c.Addr(), replica.Addr()},
		{"evacuate", c.Addr(), replica.Addr()},
		{"replace-node", c.Addr(), replica.Addr(), c.Spare[0].Addr()},
		{"restart", c.Addr(), replica.Addr(), "--exec", "false"},
	} {
		refusesRisk(t, "only-copy", "--allow-data-loss", args...).says("300 keys")
	}
	wantCount(t, "keys on the replica", replica.DBSize(t.Context()).Val(), 300)
	rcm(t, "del-node", c.Addr(), replica.Addr(), "--allow-data-loss").ok()
}

func TestANodeThatClientsStillCallStaysAMember(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Spec: quickToServe, Masters: 2})
	leaver := c.Masters[1]
	key := testbed.KeyIn(leaver.Slots().Ranges()[0].First, "")
	// As in PHP, each request begins at the node that is configured.
	app := &application{}
	t.Cleanup(app.stop)
	call := func() error {
		if err := leaver.Incr(t.Context(), key).Err(); redis.IsClusterDownError(err) {
			return err
		}
		return nil
	}
	app.repeat(200*time.Millisecond, call)
	refusesRisk(t, "still-called", "--allow-downtime", "del-node", c.Addr(), leaver.Addr(), "--drain", "--settle-timeout", "2s").says("stays in the cluster")
	app.repeat(5*time.Millisecond, call) // rcm has noticed the rare calls, and the check needs a hundred more
	app.expectNoFailure(t, "the drain")
	testbed.Must(t, knows(c.Masters[0], leaver))
	wantCount(t, "slots", int64(leaver.Slots().Len()), 0)

	app.stop() // its connection stays open
	rcm(t, "del-node", c.Addr(), leaver.Addr(), "--drain").ok()
	expectBlank(t, leaver)
}

func TestRestartStopsAtAMasterThatComesBackWithFewerKeys(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Spec: testbed.Spec{Config: []string{"appendonly yes", "appendfsync always"}}, Masters: 1})
	s, server := newSupervisor(t, c), c.Masters[0]
	c.Load(1000, 10)
	restore := server.Backup()
	c.LoadNamed("later:", 900, 10)

	s.serve(s.command("--allow-downtime"), func(*testbed.Server) int {
		server.Kill()
		restore()
		server.Restart()
		return 0
	}).exits(1).says("has come back with 1,000 keys, down from 1,900 keys")

	// An AOF with as many keys can be stale too.
	server.Must("CONFIG", "SET", "appendonly", "no")
	server.Must("CONFIG", "SET", "save", "3600 1")
	awaitTrue(t, "the cluster is down", func() bool { return server.Field("cluster_state") == "ok" })
	c.Load(1000, 20)
	s.serve(s.command("--allow-downtime"), func(*testbed.Server) int {
		server.Restart()
		return 0
	}).exits(1).says("may have loaded old data")
}

func TestRestartStopsAtTheFirstNodeThatLosesUsersOrPersistence(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 1, Replicas: 2})
	s := newSupervisor(t, c)
	for _, server := range c.Members() {
		server.Must("ACL", "SETUSER", "app", "on", ">secret")
		server.Must("CONFIG", "SET", "appendonly", "yes")
		server.Must("CONFIG", "SET", "hz", 11) // another difference is no reason to stop
	}
	s.serve(s.command(), s.wipe).exits(1).says("without 1 ACL user (app)", "without appendonly").omits("hz")
	wantCount(t, "restarts", int64(len(s.restarted)), 1)
}

func TestAReplicaThatServesReadsGoesOnlyWithAShutdown(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 1, Replicas: 1})
	replica := c.Replicas[0]
	reader, app := replica.Conn(), &application{}
	testbed.Must(t, reader.ReadOnly(t.Context()).Err())
	t.Cleanup(app.stop)
	app.repeat(50*time.Millisecond, func() error { return reader.Exists(t.Context(), "key").Err() })

	refusesRisk(t, "still-called", "--allow-downtime", "del-node", c.Addr(), replica.Addr(), "--settle-timeout", "1s").says("--shutdown")
	app.expectNoFailure(t, "the refusal")
	rcm(t, "del-node", c.Addr(), replica.Addr(), "--shutdown").ok()
}

func TestNoCommandTakesAShardsOnlyAOF(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 1, Spare: 1})
	master, spare := c.Masters[0], c.Spare[0].Addr()
	master.Must("CONFIG", "SET", "appendonly", "yes")
	refusesRisk(t, "less-persistence", "--allow-data-loss", "replace-node", c.Addr(), master.Addr(), spare)
	refusesRisk(t, "less-persistence", "--allow-data-loss", "add-node", spare, c.Addr(), "--rebalance")
	expectBlank(t, c.Spare...)
}
