package e2e

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

func restoreArgs(t *testing.T, c receiver, dir string, flags ...string) []string {
	t.Helper()
	return append([]string{"restore", c.Addr(), dir, "--server", testbed.Binary(t)}, flags...)
}

// expectRestored empties a cluster, and checks what a backup brings into it.
func expectRestored(t *testing.T, c receiver, want testbed.Contents, dir string, flags ...string) {
	t.Helper()
	c.each("FLUSHALL")
	rcm(t, restoreArgs(t, c, dir, flags...)...).ok()
	want.Expect(t, c.Contents())
}

// loginWithout returns the flags of a user who may run all commands but one.
func loginWithout(t *testing.T, c *testbed.Cluster, command string) []string {
	t.Helper()
	setUser(t, c.Members(), "backup", ">secret", "~*", "+@all", "-"+command)
	return []string{"--user", "backup", "-a", "secret"}
}

func TestABackupThatWouldLackKeysIsARisk(t *testing.T) {
	t.Parallel()
	from := testbed.NewCluster(t, testbed.Layout{Masters: 2, Empty: 1})
	to := receiver{testbed.NewCluster(t, testbed.Layout{Masters: 1})}
	owner, other, importer := from.Masters[0], from.Masters[1], from.Empty[0]
	from.Load(100, 10)
	moved := testbed.KeyIn(5, "moved")
	owner.Must("SET", moved, "live")
	other.Must("SET", testbed.KeyIn(16383, "unowned"), "live")
	want := from.Contents()

	// partial checks the refusals, and returns the backup that the flag gives.
	partial := func(t *testing.T, code string, flags ...string) (dir string) {
		t.Helper()
		dir = t.TempDir()
		testbed.Must(t, os.CopyFS(dir, os.DirFS("../testdata/backup-v1")))
		earlier, args := filesIn(t, dir), append([]string{"backup", from.Addr(), dir}, flags...)
		refusesRisk(t, code, "--allow-partial", args...)
		expectEqual(t, filesIn(t, dir), earlier)
		rcm(t, append(args, "--allow-partial")...).ok().says("The backup is partial")
		refusesRisk(t, code, "--allow-partial", restoreArgs(t, to, dir)...)
		return dir
	}

	t.Run("slots without an owner", func(t *testing.T) {
		other.Must("CLUSTER", "DELSLOTS", 16383)
		defer other.Must("CLUSTER", "ADDSLOTS", 16383)
		dir := partial(t, "slots-missing")
		rcm(t, "--cluster", "backup", from.Addr(), dir, "--cluster-yes").exits(1).says("slot 16383", "Failed to back cluster")
		rcm(t, "--cluster", "backup", from.Addr(), dir, "--allow-partial").ok()
		testbed.Must(t, os.Remove(filepath.Join(dir, "manifest.json"))) // as redis-cli makes it
		refusesRisk(t, "slots-missing", "--allow-partial", restoreArgs(t, to, dir)...)
		expectRestored(t, to, want, dir, "--allow-partial")
	})

	testbed.Settle(t, from.Members()...)
	importer.Must("CLUSTER", "SETSLOT", 5, "IMPORTING", string(owner.ID))
	owner.Must("CLUSTER", "SETSLOT", 5, "MIGRATING", string(importer.ID))
	owner.Must("MIGRATE", importer.Address.Host, importer.Address.Port, moved, 0, 60000)
	t.Run("an open slot and no INFO", func(t *testing.T) {
		expectRestored(t, to, want, partial(t, "moves-unchecked", loginWithout(t, from, "info")...), "--allow-partial")
	})

	importer.Kill()
	delete(want, moved)
	t.Run("a dead importer", func(t *testing.T) {
		expectRestored(t, to, want, partial(t, "importer-missing"), "--allow-partial")
	})

	owner.Must("CLUSTER", "SETSLOT", 5, "STABLE")
	for key := range other.Contents() {
		delete(want, key)
	}
	other.Kill()
	t.Run("a dead master", func(t *testing.T) {
		expectRestored(t, to, want, partial(t, "slots-missing"), "--allow-partial")
	})
}
