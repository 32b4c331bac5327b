package e2e

import (
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

func TestABackupOutlastsAChangeOfTheCluster(t *testing.T) {
	t.Parallel()
	from := testbed.NewCluster(t, testbed.Layout{Masters: 2})
	to := receiver{testbed.NewCluster(t, testbed.Layout{Masters: 1})}
	source, target := from.Masters[0], from.Masters[1]
	from.Load(3000, 10)
	want := from.Contents()
	move := func(t *testing.T, slots string, flags ...string) *process {
		t.Helper()
		return command(t, append([]string{"reshard", from.Addr(), "--to", target.Addr(), "--slot-range", slots, "--migrate", "--yes"}, flags...)...)
	}

	t.Run("rcm's move", func(t *testing.T) {
		g, dir := newGate(t, source, "MIGRATE", 5), t.TempDir() // the first only test the route
		mover := move(t, "0-99", g.flag).start()
		g.await(t, mover)
		awaitTrue(t, "the lock shows no move", func() bool {
			return strings.Contains(source.Must("CLIENT", "LIST"), "/slots:")
		})
		backup := command(t, "backup", from.Addr(), dir).atTerminal().expect("Waiting for the cluster to settle")
		g.open()
		mover.wait().ok()
		backup.wait().ok()
		expectRestored(t, to, want, dir)
	})

	t.Run("a move that begins between two snapshots", func(t *testing.T) {
		g, dir := newGate(t, source, "SYNC", 1), t.TempDir()
		syncs := target.Field("sync_full")
		backup := command(t, "backup", from.Addr(), dir, g.flag).start()
		g.await(t, backup)
		awaitTrue(t, "the target has not been asked", func() bool { return target.Field("sync_full") != syncs })
		move(t, "100-199").run().ok()
		g.open()
		backup.wait().ok().says("Starting again")
		expectRestored(t, to, want, dir)
	})

	t.Run("redis-cli's move", func(t *testing.T) {
		dir, slots := t.TempDir(), source.Slots()
		mover := redisCLI(t, "--cluster", "reshard", from.Addr(), "--cluster-from", string(source.ID), "--cluster-to", string(target.ID), "--cluster-slots", "300", "--cluster-yes").start()
		awaitTrue(t, "no slot has moved", func() bool { return !source.Slots().Equal(slots) })
		rcm(t, "backup", from.Addr(), dir).ok()
		mover.wait().ok()
		expectRestored(t, to, want, dir)
	})

	t.Run("a restart", func(t *testing.T) {
		source.SaveRDB()
		g, dir := newGate(t, source, "SYNC", 1), t.TempDir()
		backup := command(t, "backup", target.Addr(), dir, g.flag).start()
		g.await(t, backup)
		source.Restart()
		g.open()
		backup.wait().ok().says("Starting again")
		expectRestored(t, to, want, dir)
	})
}

func TestABackupWaitsForAnAtomicMigration(t *testing.T) {
	t.Parallel()
	needsAtomicMigration(t)
	c := receiver{testbed.NewCluster(t, testbed.Layout{Masters: 2})}
	source, target := c.Masters[0], c.Masters[1]
	c.Load(2000, 10)
	want, dir := c.Contents(), t.TempDir()
	// The job cannot fork until this slow save has been killed.
	source.Must("CONFIG", "SET", "rdb-key-save-delay", 1_000_000)
	source.Must("BGSAVE")
	source.Must("CONFIG", "SET", "rdb-key-save-delay", 0)
	if testbed.Version(t).Valkey {
		source.Must("CLUSTER", "MIGRATESLOTS", "SLOTSRANGE", 0, 99, "NODE", string(target.ID))
	} else {
		target.Must("CLUSTER", "MIGRATION", "IMPORT", 0, 99)
	}
	backup := command(t, "backup", c.Addr(), dir).atTerminal().expect("Waiting for the cluster to settle")
	awaitTrue(t, "the target shows no job", func() bool { return target.Field("mem_cluster_slot_import") != "0" })
	rcm(t, "backup", c.Addr(), dir, "--timeout", "200").exits(1).says("still changing after 200ms", "atomic slot migration")
	match := regexp.MustCompile(`Background saving started by pid (\d+)`).FindStringSubmatch(source.Log())
	pid, err := strconv.Atoi(match[1])
	testbed.Must(t, err)
	testbed.Must(t, syscall.Kill(pid, syscall.SIGUSR1)) // which the server does not count as a failed save
	backup.wait().ok()
	expectSlots(t, c.Cluster, target, "0-99,8192-16383")
	expectRestored(t, c, want, dir)
}
