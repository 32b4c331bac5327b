package e2e

import (
	"bytes"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"testing"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestABackupFromReplicas(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Replicas: 1, Empty: 1})
	to := receiver{testbed.NewCluster(t, testbed.Layout{Masters: 1})}
	master, replica := c.Masters[0], c.Replicas[0]
	testbed.LoadEveryType(t, c.Client())
	forks := func() []string {
		return list.Map(append(c.Empty, c.Masters...), func(s *testbed.Server) string { return s.Field("total_forks") })
	}
	before := forks()
	backingUp := func(dir string, flags ...string) *process {
		return command(t, append([]string{"backup", c.Addr(), dir, "--from-replicas"}, flags...)...)
	}

	t.Run("a replica that is behind", func(t *testing.T) {
		replica.Must("CLIENT", "PAUSE", 600_000, "WRITE")
		master.Must("SET", testbed.KeyIn(0, "acknowledged"), 1)
		dir := t.TempDir()
		backingUp(dir, "--timeout", "300ms").run().exits(1).says(replica.Addr()+" has not caught up", "no backup was made")
		g := newGate(t, replica, "INFO", 12) // by then it is waiting
		p := backingUp(dir, g.flag, "--rate", "5MB").start()
		g.await(t, p)
		replica.Must("CLIENT", "UNPAUSE")
		g.open()
		p.wait().ok().says("FROM REPLICA", replica.Addr())
		expectRestored(t, to, c.Contents(), dir)
	})

	t.Run("a move between the snapshots", func(t *testing.T) {
		g, dir := newGate(t, replica, "SYNC", 1), t.TempDir()
		p := backingUp(dir, g.flag).start()
		g.await(t, p)
		rcm(t, "reshard", c.Addr(), "--to", c.Masters[1].Addr(), "--slot-range", "0-999", "--migrate", "--yes").ok()
		g.open()
		p.wait().ok().says("Starting again")
		expectRestored(t, to, c.Contents(), dir)
	})

	t.Run("a shard without one", func(t *testing.T) {
		dir := filepath.Join(t.TempDir(), "backup")
		backingUp(dir, loginWithout(t, c, "info")...).run().exits(1).says("without INFO")
		cutLink(replica)
		backingUp(dir, "--timeout", "300ms", "--allow-partial").run().exits(1).says(master.Addr()+": "+replica.Addr(), "its link was down")
		rcm(t, "backup", to.Addr(), dir, "--from-replicas").exits(1).says("it has no replica")
		if _, err := os.Stat(dir); err == nil {
			t.Error("a refusal has left a folder")
		}
	})
	if after := forks(); !slices.Equal(after, before) {
		t.Errorf("the masters' counts of forks went from %v to %v", before, after)
	}
}

func TestABackupIsNotTakenFromAReplicaWithOldKeys(t *testing.T) {
	t.Parallel()
	c, dir := testbed.NewCluster(t, testbed.Layout{Masters: 2, Replicas: 1}), t.TempDir()
	c.Masters[0].Must("SET", testbed.KeyIn(0, "dropped"), 1)
	c.Masters[1].Must("CLUSTER", "SETSLOT", 0, "NODE", string(c.Masters[1].ID))
	c.Masters[1].Must("CLUSTER", "BUMPEPOCH")
	testbed.Settle(t, c.Members()...)
	awaitTrue(t, "the master has not dropped the key", func() bool { return c.Masters[0].Must("DBSIZE") == "0" })
	r := rcm(t, "backup", c.Addr(), dir, "--from-replicas")
	if c.Replicas[0].Must("DBSIZE") != "0" { // it depends on the version
		r.exits(1).says("slot 0 that its master lacks")
		return
	}
	r.ok()
	expectRestored(t, receiver{c}, testbed.Contents{}, dir)
}

func TestABackupFromReplicasHasEveryDatabase(t *testing.T) {
	t.Parallel()
	testbed.Needs(t, "databases in a cluster", compat.ClusterDatabases.In(testbed.Version(t)))
	c, dir := testbed.NewCluster(t, testbed.Layout{Spec: testbed.Spec{Config: []string{"cluster-databases 4"}}, Masters: 1, Replicas: 1}), t.TempDir()
	pushMillion(c.Masters[0], "big\xff")
	c.Masters[0].Must("MOVE", "big\xff", 3)
	rcm(t, "backup", c.Addr(), dir, "--from-replicas").ok()
	diffing(t, dir, c.Addr()).run().differs().says("1 key in A")
}

func TestAReplicaThatWritesToTheWrongDatabaseHasDiverged(t *testing.T) {
	t.Parallel()
	testbed.Needs(t, "databases in a cluster", compat.ClusterDatabases.In(testbed.Version(t)))
	c := testbed.NewCluster(t, testbed.Layout{Spec: testbed.Spec{Config: []string{"cluster-databases 4"}}, Masters: 2, Replicas: 1})
	source, target, replica := c.Masters[0], c.Masters[1], c.Replicas[1]
	testbed.Must(t, inDatabase(t, source, 2).Set(t.Context(), testbed.KeyIn(0, "moved"), 1, 0).Err())
	target.Must("SET", testbed.KeyIn(16383, "before"), 1)
	source.Must("CLUSTER", "MIGRATESLOTS", "SLOTSRANGE", 0, 0, "NODE", string(target.ID)) // as another tool would
	awaitTrue(t, "the slot has not moved", func() bool { return target.Slots().Has(0) })
	testbed.Settle(t, c.Members()...)
	target.Must("SET", testbed.KeyIn(16383, "after"), 1)
	awaitTrue(t, "the replica lacks a key", func() bool {
		counts := cluster.Info{"db0": replica.Field("db0"), "db2": replica.Field("db2")}
		return counts.Keys() == 3
	})
	testbed.Needs(t, "this bug of the server", replica.Must("DBSIZE") == "1")

	rcm(t, "check", c.Addr()).exits(1).says("replica-diverged", "lacks 1 key and has 1 key too many")
	rcm(t, "backup", c.Addr(), t.TempDir(), "--from-replicas").exits(1).says(replica.Addr() + " differs")
	rcm(t, "failover", c.Addr(), replica.Addr(), "--yes", "--json").refuses("replica-diverged", "--allow-data-loss")
}

func TestKeepRemovesOnlyItsOwnOlderBackups(t *testing.T) {
	t.Parallel()
	c, dir := testbed.NewCluster(t, testbed.Layout{Masters: 1}), t.TempDir()
	type outcome struct {
		Earlier string `json:"earlier_backup"`
		Removed []string
	}
	backUp := func(flags ...string) outcome {
		t.Helper()
		c.Masters[0].Must("INCR", "generation")
		return decode[ignored, outcome](rcm(t, append([]string{"backup", c.Addr(), dir, "--json"}, flags...)...).ok()).Result
	}
	backUp()
	foreign := backUp().Earlier // as redis-cli leaves one
	testbed.Must(t, os.Remove(filepath.Join(foreign, "manifest.json")))
	renamed := filepath.Join(dir, "before-upgrade")
	testbed.Must(t, os.Rename(backUp().Earlier, renamed))
	testbed.Must(t, os.Symlink(renamed, filepath.Join(dir, "earlier-20200101T000000Z")))
	overwritten := backUp().Earlier // as redis-cli does to one of rcm's
	testbed.Must(t, os.WriteFile(filepath.Join(overwritten, "nodes.json"), bytes.ToUpper([]byte(filesIn(t, overwritten)["nodes.json"])), 0o600))
	annotated := backUp().Earlier
	testbed.Must(t, os.WriteFile(filepath.Join(annotated, "notes.txt"), []byte("mine"), 0o600))
	older := backUp().Earlier
	damaged := decode[ignored, outcome](rcm(t, "backup", testbed.NewCluster(t, testbed.Layout{Masters: 1}).Addr(), dir, "--json").ok()).Result.Earlier
	testbed.Must(t, os.Truncate(filepath.Join(damaged, "nodes.json"), 10))
	ofAnother := backUp().Earlier
	spared := func() []map[string]string {
		return list.Map([]string{foreign, renamed, overwritten, damaged, ofAnother}, func(dir string) map[string]string { return filesIn(t, dir) })
	}
	others, before := spared(), filesIn(t, dir)

	rcm(t, "backup", c.Addr(), dir, "--keep", "0").exits(2)
	rcm(t, "backup", c.Addr(), dir, "--keep", "2", "--dry-run").ok().says("earlier backups will be removed")
	rcm(t, append([]string{"backup", c.Addr(), dir, "--keep", "1"}, loginWithout(t, c, "sync")...)...).exits(1)
	if !maps.Equal(filesIn(t, dir), before) || len(filesIn(t, older)) != 3 {
		t.Fatal("a run that made no backup has changed the folder")
	}

	kept := backUp("--keep", "2")
	if slices.Sort(kept.Removed); !slices.Equal(kept.Removed, slices.Sorted(slices.Values([]string{older, annotated}))) || len(filesIn(t, kept.Earlier)) != 3 {
		t.Errorf("got %+v", kept)
	}
	if last := backUp("--keep", "1"); last.Earlier != "" || len(last.Removed) != 2 {
		t.Errorf("got %+v", last)
	}
	if !maps.Equal(filesIn(t, annotated), map[string]string{"notes.txt": "mine"}) || !reflect.DeepEqual(spared(), others) {
		t.Error("files of others were removed")
	}
	diffing(t, dir, c.Addr()).run().differs()
}
