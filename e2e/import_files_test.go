package e2e

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/testbed"
)

// gzipped compresses each member by itself.
func gzipped(members ...string) string {
	var file bytes.Buffer
	for _, member := range members {
		writer := gzip.NewWriter(&file)
		_, _ = writer.Write([]byte(member))
		_ = writer.Close()
	}
	return file.String()
}

// logged returns commands as an AOF holds them.
func logged(commands ...string) string {
	var text strings.Builder
	for _, command := range commands {
		words := strings.Fields(command)
		fmt.Fprintf(&text, "*%d\r\n", len(words))
		for _, word := range words {
			fmt.Fprintf(&text, "$%d\r\n%s\r\n", len(word), word)
		}
	}
	return text.String()
}

func fileWith(t *testing.T, name, content string) (path string) {
	t.Helper()
	path = filepath.Join(t.TempDir(), name)
	testbed.Must(t, os.WriteFile(path, []byte(content), 0o600)) //nolint:gosec // the path is the test's own
	return path
}

func treeOf(t *testing.T, dir string) map[string]string {
	t.Helper()
	tree := map[string]string{}
	testbed.Must(t, fs.WalkDir(os.DirFS(dir), ".", func(name string, _ fs.DirEntry, err error) error {
		content, _ := os.ReadFile(filepath.Join(dir, name)) // a directory has none
		tree[name] = string(content)
		return err
	}))
	return tree
}

func rewriteAOF(t *testing.T, s *testbed.Server) {
	t.Helper()
	s.Must("BGREWRITEAOF")
	awaitPersistence(t, s, "aof_rewrite_in_progress:0")
}

func awaitPersistence(t *testing.T, s *testbed.Server, line string) {
	t.Helper()
	testbed.Eventually(t, func() error {
		if !strings.Contains(s.Must("INFO", "persistence"), line) {
			return fmt.Errorf("%s does not report %s", s, line)
		}
		return nil
	})
}

func TestImportFiles(t *testing.T) {
	t.Parallel()
	c, hasDirectories := newReceiver(t, testbed.Spec{}), testbed.Version(t).AtLeast(7, 0)
	load := func(t *testing.T, path string, args ...string) result {
		t.Helper()
		before, temporary := treeOf(t, filepath.Dir(path)), t.TempDir()
		c.each("FLUSHALL")
		r := c.importing(t, append([]string{"--from", path, "--server", testbed.Binary(t)}, args...)...).env("TMPDIR=" + temporary).run()
		if !cmp.Equal(before, treeOf(t, filepath.Dir(path))) {
			t.Errorf("the user's files have changed: %s", r)
		}
		wantCount(t, "temporary files", int64(len(filesIn(t, temporary))), 0)
		return r
	}
	imports := func(t *testing.T, path string, want testbed.Contents) {
		t.Helper()
		if r := load(t, path).ok(); len(decode[ignored, ignored](r).Warnings) > 0 {
			t.Errorf("want no warning, but %s", r)
		}
		want.Expect(t, c.Contents())
	}
	importsPartly := func(t *testing.T, path string, want testbed.Contents, code, reason string) {
		t.Helper()
		load(t, path).refuses(code, "--allow-partial").says(reason)
		wantCount(t, "keys", c.Keys(), 0)
		load(t, path, "--allow-partial").ok()
		want.Expect(t, c.Contents())
	}

	for _, checksum := range []string{"yes", "no"} {
		t.Run("rdbchecksum "+checksum, func(t *testing.T) {
			from := standalone(t, "rdbchecksum "+checksum, "rdbcompression no", "repl-diskless-sync yes")
			from.Must("SET", "like an end", "\xff\x00\x00\x00\x00\x00\x00\x00\x00")
			from.Must("SAVE")
			saved, want := filesIn(t, from.Dir)["dump.rdb"], from.Contents()
			piped := redisCLI(t, "-u", "redis://"+from.Addr(), "--rdb", "-").run().ok()
			for _, content := range []string{piped.stdout, gzipped(saved[:20], saved[20:]), piped.stderr + piped.stdout + piped.stderr} {
				imports(t, fileWith(t, "snapshot", content), want)
			}
			importsPartly(t, fileWith(t, "torn", saved+logged("SET later 1")[:20]), want, "truncated-aof", "is truncated")
			from.Must("SET", "later", "1")
			imports(t, fileWith(t, "preamble", saved+logged("SET later 1")), from.Contents())

			packed := gzipped(saved)
			for _, content := range []string{saved + saved, saved[:len(saved)-4], saved[:len(saved)-9], packed[:len(packed)-4]} {
				load(t, fileWith(t, "bad", content)).exits(1).says("bad")
			}
		})
	}

	t.Run("commands", func(t *testing.T) {
		whole, want := logged("SET a 1", "INCR a"), testbed.Contents{"a": `string expires:false "2"`}
		imports(t, fileWith(t, "a.aof.gz", gzipped(whole)), want)
		importsPartly(t, fileWith(t, "a.aof", whole+logged("MULTI", "INCR a")), want, "truncated-aof", "up to 36 bytes")
		for rest, reason := range map[string]string{
			logged("MULTI", "SET b 1 FUTURE", "EXEC"): "rejected 1 command",
			logged("LPUSH a 1"):                       "WRONGTYPE",
			logged("JSON.FUTURE a"):                   "JSON.FUTURE",
			logged("CONFIG SET maxmemory 1"):          "CONFIG",
			"junk\r\n" + whole:                        "Bad file format",
		} {
			load(t, fileWith(t, "a.aof", whole+rest)).exits(1).says("a.aof", reason)
			wantCount(t, "keys", c.Keys(), 0)
		}
	})

	t.Run("a server's AOF", func(t *testing.T) {
		from := standalone(t, "appendonly yes", "appendfsync always", "appendfilename café.aof")
		if hasDirectories {
			from.Must("CONFIG", "SET", "aof-timestamp-enabled", "yes")
		}
		testbed.LoadEveryType(t, from.Client)
		rewriteAOF(t, from)
		early := from.Contents()
		from.Must("SET", "later", "1")
		want, dir := from.Contents(), filepath.Join(t.TempDir(), "data")
		from.Kill()
		testbed.Must(t, os.CopyFS(dir, os.DirFS(from.Dir)))
		if !hasDirectories {
			imports(t, filepath.Join(dir, "café.aof"), want)
			load(t, fileWith(t, "a.manifest", "file a.manifest.aof seq 1 type b\n")).exits(1).says("is missing")
			testbed.Must(t, os.WriteFile(filepath.Join(dir, "a.manifest"), []byte("file café.aof seq 1 type b\n"), 0o600))
			load(t, dir).exits(1).says("too old to load an AOF directory")
			return
		}
		stem := filepath.Join(dir, "appendonlydir", "café.aof")
		for _, path := range []string{dir, filepath.Dir(stem), stem + ".manifest"} {
			imports(t, path, want)
		}
		importsPartly(t, stem+".2.base.rdb", early, "part-of-aof", "name "+stem+".manifest")
		importsPartly(t, fileWith(t, "renamed.rdb", filesIn(t, filepath.Dir(stem))["café.aof.2.base.rdb"]), early, "part-of-aof", "later writes are left out")

		info, err := os.Stat(stem + ".2.incr.aof")
		testbed.Must(t, err)
		testbed.Must(t, os.Truncate(stem+".2.incr.aof", info.Size()-3))
		importsPartly(t, dir, early, "truncated-aof", "incr.aof is truncated")
		testbed.Must(t, os.Truncate(stem+".2.base.rdb", 0))
		load(t, dir, "--allow-partial").exits(1).says("base.rdb is empty")
	})

	t.Run("the AOFs of nodes that have moved slots", func(t *testing.T) {
		version := testbed.Version(t)
		testbed.Needs(t, "atomic migration", compat.MigrateSlots.In(version) || compat.MigrationImport.In(version))
		from := testbed.NewCluster(t, testbed.Layout{Masters: 2, Spec: testbed.Spec{Config: []string{"appendonly yes", "appendfsync always"}}})
		from.Load(500, 10)
		rcm(t, "reshard", from.Addr(), "--from", from.Masters[0].Addr(), "--to", from.Masters[1].Addr(), "--slots", "2000", "--yes").ok()
		testbed.Eventually(t, func() error {
			if keys := from.Keys(); keys != 500 {
				return fmt.Errorf("the nodes have %d keys", keys)
			}
			return nil
		})
		for _, node := range from.Masters {
			want, dir := node.Contents(), filepath.Join(t.TempDir(), "data")
			testbed.Must(t, os.CopyFS(dir, os.DirFS(filepath.Join(node.Dir, "appendonlydir"))))
			imports(t, dir, want)
		}
	})
}
