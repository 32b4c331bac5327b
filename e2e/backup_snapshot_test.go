package e2e

import (
	"encoding/json"
	"net"
	"path/filepath"
	"testing"
	"time"

	"github.com/rcm-cli/rcm/internal/server/rdb"
	"github.com/rcm-cli/rcm/internal/testbed"
)

func TestABackupDoesNotJoinAnOlderSnapshot(t *testing.T) {
	t.Parallel()
	c := receiver{testbed.NewCluster(t, testbed.Layout{Spec: testbed.Spec{Config: []string{"repl-diskless-sync no"}}, Masters: 1})}
	master := c.Masters[0]
	// The other client asks as redis-cli does, and in the format that rcm gets.
	options := "REPLCONF capa eof rdb-only 1"
	if version := master.Field("valkey_version"); version != "" {
		options += " version " + version
	}
	for name, flags := range map[string][]string{"by its offset": {"--timeout", "5s"}, "without INFO": loginWithout(t, c.Cluster, "info")} {
		c.run(t, name, func(t *testing.T) {
			master.Must("SET", "before", 1)
			master.Must("CONFIG", "SET", "rdb-key-save-delay", 4_000_000) // longer than rcm waits for it
			other, err := (&net.Dialer{}).DialContext(t.Context(), "tcp", master.Addr())
			testbed.Must(t, err)
			defer other.Close()
			for _, line := range []string{options, "SYNC"} {
				_, err = other.Write([]byte(line + "\r\n"))
				testbed.Must(t, err)
				_, err = other.Read(make([]byte, len("+OK\r\n"))) // or a newline, while it saves
				testbed.Must(t, err)
			}
			master.Must("CONFIG", "SET", "rdb-key-save-delay", 0)
			master.Must("SET", "acknowledged", 1)

			dir := t.TempDir()
			rcm(t, append([]string{"backup", c.Addr(), dir}, flags...)...).ok()
			expectRestored(t, c, c.Contents(), dir)
		})
	}
}

func TestABackupKeepsFieldTTLs(t *testing.T) {
	t.Parallel()
	testbed.Needs(t, "hash field TTLs", hasFieldTTLs(testbed.Version(t)))
	c := receiver{testbed.NewCluster(t, testbed.Layout{Masters: 1})}
	master := c.Masters[0]
	master.Must("HSET", "session", "token", 1, "user", 2)
	master.Must("HEXPIREAT", "session", 4102444800, "FIELDS", 1, "token")
	for _, flags := range [][]string{nil, loginWithout(t, c.Cluster, "info")} {
		dir := t.TempDir()
		rcm(t, append([]string{"backup", c.Addr(), dir}, flags...)...).ok()
		expectRestored(t, c, c.Contents(), dir)
		expectEqual(t, master.Must("HEXPIRETIME", "session", "FIELDS", 2, "token", "user"), "[4102444800 -1]")
	}
}

func TestTheSnapshotsOfABackupAreTakenTogether(t *testing.T) {
	t.Parallel()
	const delay = 3 // seconds
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2})
	c.Masters[0].Must("CONFIG", "SET", "repl-diskless-sync", "no")
	c.Masters[1].Must("CONFIG", "SET", "repl-diskless-sync", "yes")
	c.Masters[1].Must("CONFIG", "SET", "repl-diskless-sync-delay", delay)
	type listing struct {
		Files []struct {
			Name  string
			Taken time.Time
		}
	}
	for _, flags := range [][]string{nil, loginWithout(t, c, "config")} {
		dir := t.TempDir()
		files := decode[ignored, listing](rcm(t, append([]string{"backup", c.Addr(), dir, "--json"}, flags...)...).ok()).Result.Files
		var forked []time.Time // by the servers' own word, in whole seconds
		for _, file := range files {
			checked, err := rdb.CheckFile(t.Context(), filepath.Join(dir, file.Name))
			testbed.Must(t, err)
			forked = append(forked, time.Unix(checked.Aux["ctime"], 0))
		}
		if apart := forked[1].Sub(forked[0]).Abs(); apart >= delay*time.Second {
			t.Fatalf("with %q, the snapshots are %v apart", flags, apart)
		}
		for i, file := range files {
			if file.Taken.Sub(forked[i]).Abs() >= delay*time.Second {
				t.Fatalf("%s was taken at %v, not at %v", file.Name, forked[i], file.Taken)
			}
		}
		var manifest listing
		testbed.Must(t, json.Unmarshal([]byte(filesIn(t, dir)["manifest.json"]), &manifest))
		expectEqual(t, manifest.Files[:2], files)
	}
}
