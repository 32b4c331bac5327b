package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

func TestBackupInTrouble(t *testing.T) {
	t.Parallel()
	c := receiver{testbed.NewCluster(t, testbed.Layout{Masters: 2})}
	c.Load(200, 10)
	want, dir := c.Contents(), t.TempDir()
	restore := func(t *testing.T, dir string, args ...string) result {
		t.Helper()
		return rcm(t, append([]string{"restore", c.Addr(), dir, "--server", testbed.Binary(t)}, args...)...)
	}

	t.Run("masters that are full and cannot save", func(t *testing.T) {
		c.configure(t, "save", "3600 1")
		c.configure(t, "maxmemory", "1")
		for _, master := range c.Masters {
			testbed.Must(t, os.Mkdir(filepath.Join(master.Dir, "dump.rdb"), 0o700))
			master.Must("BGSAVE")
			awaitPersistence(t, master, "rdb_last_bgsave_status:err")
		}
		c.each("CONFIG", "SET", "repl-diskless-sync", "no")
		if r := rcm(t, "backup", c.Addr(), dir); r.code != 0 || !testbed.Version(t).Valkey { // which may avoid the disk by itself
			r.exits(1).says("CONFIG SET repl-diskless-sync yes")
		}
		c.each("CONFIG", "SET", "repl-diskless-sync", "yes")
		rcm(t, "backup", c.Addr(), dir).ok()
	})
	for _, master := range c.Masters { // FLUSHALL may save
		testbed.Must(t, os.Remove(filepath.Join(master.Dir, "dump.rdb")))
	}
	c.run(t, "that backup is whole", func(t *testing.T) {
		restore(t, dir).ok()
		want.Expect(t, c.Contents())
	})

	// withLastShard returns the backup as redis-cli would have made it, with another last file.
	withLastShard := func(t *testing.T, content string) (edited, name string) {
		t.Helper()
		edited = t.TempDir()
		testbed.Must(t, os.CopyFS(edited, os.DirFS(dir)))
		testbed.Must(t, os.Remove(filepath.Join(edited, "manifest.json")))
		nodes := filesIn(t, dir)["nodes.json"]
		last := c.Masters[0]
		if strings.Index(nodes, string(last.ID)) < strings.Index(nodes, string(c.Masters[1].ID)) {
			last = c.Masters[1]
		}
		paths, _ := filepath.Glob(filepath.Join(edited, "*"+string(last.ID)+".rdb"))
		testbed.Must(t, os.WriteFile(paths[0], []byte(content+"\xff\x00\x00\x00\x00\x00\x00\x00\x00"), 0o600))
		return edited, filepath.Base(paths[0])
	}
	c.run(t, "a shard that is too new stops a restore before it writes", func(t *testing.T) {
		edited, name := withLastShard(t, "REDIS0079")
		restore(t, edited, "--dry-run").exits(1).says(name, "--server")
		restore(t, edited).exits(1).says(name, "--server")
		wantCount(t, "keys", c.Keys(), 0)
	})
	c.run(t, "a dry run finds a missing module", func(t *testing.T) {
		edited, name := withLastShard(t, "REDIS0009\xfe\x00\x07\x01k\x81\x45\xe2\x52\x38\xdf\x91\x2c\x00\x00")
		restore(t, edited, "--dry-run").exits(1).says(name, "ReJSON-RL")
	})
}
