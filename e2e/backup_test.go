package e2e

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/rcm-cli/rcm/internal/testbed"
)

func filesIn(t *testing.T, dir string) map[string]string {
	t.Helper()
	entries, err := os.ReadDir(dir)
	testbed.Must(t, err)
	files := map[string]string{}
	for _, entry := range entries {
		content, _ := os.ReadFile(filepath.Join(dir, entry.Name())) // a directory has none
		files[entry.Name()] = string(content)
	}
	return files
}

func listedNodes(t *testing.T, dir string) (nodes []map[string]any) {
	t.Helper()
	testbed.Must(t, json.Unmarshal([]byte(filesIn(t, dir)["nodes.json"]), &nodes))
	slices.SortFunc(nodes, func(a, b map[string]any) int { return strings.Compare(a["name"].(string), b["name"].(string)) })
	for _, node := range nodes {
		if node["replicate"] != nil { // whose epoch depends on who is asked
			delete(node, "current_epoch")
		}
	}
	return nodes
}

func TestBackupAndRestore(t *testing.T) {
	t.Parallel()
	from := receiver{testbed.NewCluster(t, testbed.Layout{Masters: 2, Replicas: 1})}
	c := newReceiver(t, testbed.Spec{})
	testbed.LoadEveryType(t, from.Client())
	from.Load(2000, 100)
	hasFunctions := testbed.Version(t).AtLeast(7, 0)
	if hasFunctions {
		from.each("FUNCTION", "LOAD", greeter)
	}
	want := from.Contents()
	restore := func(t *testing.T, dir string, args ...string) result {
		t.Helper()
		return rcm(t, append([]string{"restore", c.Addr(), dir, "--server", testbed.Binary(t)}, args...)...)
	}
	rdbOf := func(s *testbed.Server) string {
		return fmt.Sprintf("redis-node-%s-%d-%s.rdb", s.Address.Host, s.Address.Port, s.ID)
	}

	for _, diskless := range []string{"yes", "no"} {
		c.run(t, "diskless "+diskless, func(t *testing.T) {
			from.each("CONFIG", "SET", "repl-diskless-sync", diskless)
			dir := filepath.Join(t.TempDir(), "new")
			rcm(t, "backup", from.Addr(), dir).ok().says("Saved")
			for _, name := range []string{".", "manifest.json", "nodes.json", rdbOf(from.Masters[0]), rdbOf(from.Masters[1])} {
				if info, err := os.Stat(filepath.Join(dir, name)); err != nil || info.Mode().Perm()&0o077 != 0 {
					t.Fatalf("%s is missing or not private: %v", name, err)
				}
			}
			wantCount(t, "files", int64(len(filesIn(t, dir))), 4)
			wantCount(t, "verified", transferred(restore(t, dir, "--verify", "--json").ok()).Verified, int64(len(want)))
			want.Expect(t, c.Contents())
			chosen := transferred(restore(t, dir, "--json", "--match", "set:*", "--match", "zset:*", "--exclude", "* ??").ok())
			wantCount(t, "chosen", chosen.Read, 20)
			if hasFunctions {
				c.each("FCALL", "greet", 0)
			}
		})
	}

	ours, theirs := t.TempDir(), t.TempDir()
	rcm(t, "backup", from.Addr(), ours).ok()
	classic := rcm(t, "--cluster", "backup", from.Addr(), theirs).ok()
	testbed.Must(t, errors.Join(os.RemoveAll(theirs), os.Mkdir(theirs, 0o700)))
	sameLines(t, classic, redisCLI(t, "--cluster", "backup", from.Addr(), theirs).run().ok())

	c.run(t, "redis-cli's backup", func(t *testing.T) {
		if diff := cmp.Diff(listedNodes(t, theirs), listedNodes(t, ours)); diff != "" {
			t.Errorf("nodes.json is not as redis-cli writes it:\n%s", diff)
		}
		restore(t, theirs).ok().says("no manifest.json")
		want.Expect(t, c.Contents())
	})

	c.run(t, "a damaged backup is refused by name", func(t *testing.T) {
		for _, original := range []string{ours, theirs} {
			for name, content := range filesIn(t, original) {
				flipped := []byte(content)
				flipped[len(flipped)/2] ^= 1
				damages := []string{content[:len(content)/2], "", "missing"}
				if name == "manifest.json" {
					damages = []string{content[:len(content)/2], strings.Replace(content, `"version": 1`, `"version": 2`, 1)}
				} else if original == ours || name != "nodes.json" {
					damages = append(damages, string(flipped))
				}
				for _, damaged := range damages {
					dir := t.TempDir()
					testbed.Must(t, os.CopyFS(dir, os.DirFS(original)))
					testbed.Must(t, os.WriteFile(filepath.Join(dir, name), []byte(damaged), 0o600))
					if damaged == "missing" {
						testbed.Must(t, os.Remove(filepath.Join(dir, name)))
					}
					restore(t, dir).exits(1).says(name)
				}
			}
		}
		wantCount(t, "keys", c.Keys(), 0)
	})

	c.run(t, "an earlier backup is never damaged", func(t *testing.T) {
		before := filesIn(t, ours)
		unchanged := func(dir string) {
			t.Helper()
			if !cmp.Equal(before, filesIn(t, dir)) {
				t.Fatalf("%s does not hold the earlier backup, and only that", dir)
			}
		}
		g := newGate(t, from.Masters[1], "SYNC", 1)
		p := command(t, "backup", from.Addr(), ours, g.flag).start()
		g.await(t, p)
		testbed.Must(t, p.Process.Signal(os.Interrupt))
		p.wait().exits(130)
		unchanged(ours)

		type saved struct {
			Earlier string `json:"earlier_backup"`
		}
		unchanged(decode[ignored, saved](rcm(t, "backup", from.Addr(), ours, "--json").ok()).Result.Earlier)
	})

	c.run(t, "a slot that is half moved", func(t *testing.T) {
		owner, other, dir := from.Masters[0], from.Masters[1], t.TempDir()
		moved, both := testbed.KeyIn(5, "moved"), testbed.KeyIn(5, "both")
		owner.Must("MSET", moved, "live", both, "stale")
		other.Must("CLUSTER", "SETSLOT", 5, "IMPORTING", string(owner.ID))
		owner.Must("CLUSTER", "SETSLOT", 5, "MIGRATING", string(other.ID))
		owner.Must("MIGRATE", other.Address.Host, other.Address.Port, both, 0, 60000, "COPY")
		owner.Must("SET", both, "live")

		g := newGate(t, owner, "SYNC", 1)
		p := command(t, "backup", from.Addr(), dir, g.flag).start()
		g.await(t, p)
		owner.Must("MIGRATE", other.Address.Host, other.Address.Port, moved, 0, 60000)
		g.open()
		p.wait().ok().says("Starting again", "keys moved", "warning")
		for range 2 {
			wantCount(t, "strays", transferred(restore(t, dir, "--json").ok()).Strays, 1)
		}
		if got := c.Owner(5).Must("MGET", moved, both); got != "[live live]" {
			t.Fatalf("got %s", got)
		}

		testbed.Must(t, os.Remove(filepath.Join(dir, "manifest.json"))) // as redis-cli makes it
		refusesRisk(t, "moves-unchecked", "--allow-partial", "restore", c.Addr(), dir, "--server", testbed.Binary(t))
	})

	c.run(t, "a dead master fails the backup", func(t *testing.T) {
		from.Replicas[1].Kill()
		from.Masters[1].Kill()
		dir := t.TempDir()
		rcm(t, "backup", from.Addr(), dir).exits(1).says(from.Masters[1].Addr())
		wantCount(t, "files", int64(len(filesIn(t, dir))), 0)
	})

	// This backup has just the fields that the first releases wrote.
	c.run(t, "version 1", func(t *testing.T) {
		restore(t, "../testdata/backup-v1", "--verify", "--dry-run", "--quiet").ok().says("a dry run compares no keys")
		restore(t, "../testdata/backup-v1", "--verify").ok().omits("warning")
		testbed.Contents{
			"greeting":    `string expires:false "hello"`,
			"bin\x00\xff": `string expires:false "\x00\x01"`,
			"lease":       `string expires:true "until 2100"`,
			"queue":       `list expires:false ["a" "b" "c"]`,
			"tags":        `set expires:false ["x" "y"]`,
			"scores":      `zset expires:false ["ada" "1.5" "bob" "2"]`,
			"user:1":      `hash expires:false ["[\"name\" \"ada\"]"]`,
			"events":      `stream expires:false [["1-1" ["kind" "start"]]][name readers consumers 1 pending 1 last-delivered-id 1-1]`,
		}.Expect(t, c.Contents())
	})
}
