package datafile

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/internal/testbed"
)

const command = "*1\r\n$4\r\nPING\r\n"

func stageAmong(t *testing.T, files map[string]string, name string) (Staged, error) {
	t.Helper()
	dir := t.TempDir()
	for name, content := range files {
		testbed.Must(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600))
	}
	return Stage(t.Context(), filepath.Join(dir, name), t.TempDir())
}

func TestWhatCannotBeLoadedIsNamed(t *testing.T) {
	for content, want := range map[string]string{
		"":                                     "it is empty",
		"# redis.conf\n":                       "not an RDB file or an AOF",
		"\x28\xb5\x2f\xfd...":                  "zstd -d",
		"\xfd7zXZ\x00...":                      "xz -dc",
		"PK\x03\x04...":                        "unzip",
		strings.Repeat("\x00", 257) + "ustar ": "tar -xf",
		gzipMagic:                              "truncated or damaged",
	} {
		if _, err := stageAmong(t, map[string]string{"dump.rdb": content}, "dump.rdb"); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.20q: got %v, want %q", content, err, want)
		}
	}
}

func TestMistakesInAManifestAreNamed(t *testing.T) {
	for text, want := range map[string]string{
		"":                       "lists no file",
		"file a seq 1":           "line 1",
		"file ../a seq 1 type b": "line 1",
		"file a seq 1 type b\nfile a seq 1 type i": "line 2",
		"file a seq 1 type b\nfile b seq 2 type b": "line 2",
		"file a seq 2 type i\nfile b seq 1 type i": "line 2",
		"file a seq 1 type b":                      "a is missing",
		"\ufefffile a seq 1 type b":                "a is missing",
		"file \xe9 seq 1 type b":                   "x.manifest: line 1 is not UTF-8",
		"f\x00i\x00l\x00e\x00":                     "UTF-16 without a byte order mark",
		strings.Repeat("\n", maxManifestSize+1):    "larger than 1.0 MiB",
	} {
		if _, err := stageAmong(t, map[string]string{"x.manifest": text}, ""); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.50q: got %v, want %q", text, err, want)
		}
	}
}

func TestFilesThatAreLeftOutAreNamed(t *testing.T) {
	files := map[string]string{
		"x.manifest": "file x seq 1 type b\nfile x.1.incr.aof seq 1 type h\nfile x.2.incr.aof seq 2 type i\n",
		"x":          command, "x.1.incr.aof": command, "x.2.incr.aof": command, "x.3.incr.aof": command,
	}
	for name, want := range map[string]string{"": "does not list x.3.incr.aof,", "x": "only the base file", "x.2.incr.aof": "only an incremental file"} {
		if staged, err := stageAmong(t, files, name); err != nil || len(staged.Risks) != 1 || !strings.Contains(staged.Risks[0].Message+staged.Risks[0].Remedy, want) {
			t.Errorf("%q: got %q, %v; want %q", name, staged.Risks, err, want)
		}
	}
}

func TestAManifestIsWrittenAsItWasRead(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := manifest{
			parts:   rapid.SliceOfNDistinct(rapid.StringMatching(`a[a-z "'#é\n]{0,9}`), 1, 5, rapid.ID).Draw(t, "parts"),
			hasBase: rapid.Bool().Draw(t, "base"),
		}
		if got, err := parseManifest(want.String()); err != nil || !slices.Equal(got.parts, want.parts) || got.hasBase != want.hasBase {
			t.Fatalf("got %v, %v", got, err)
		}
	})
}
