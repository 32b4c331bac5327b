package backup

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"

	"github.com/rcm-cli/rcm/internal/testbed"
)

// withManifest returns a copy of the version 1 backup whose manifest is edited.
func withManifest(t *testing.T, edit func(string) string) (dir string) {
	t.Helper()
	dir = t.TempDir()
	testbed.Must(t, os.CopyFS(dir, os.DirFS("../../../testdata/backup-v1")))
	path := filepath.Join(dir, ManifestFile)
	text, err := os.ReadFile(path)
	testbed.Must(t, err)
	testbed.Must(t, os.WriteFile(path, []byte(edit(string(text))), 0o600))
	return dir
}

func TestAManifestMayBeSavedByAnEditor(t *testing.T) {
	for _, saved := range []encoding.Encoding{unicode.UTF8BOM, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)} {
		shards, _, err := Open(t.Context(), withManifest(t, func(text string) string {
			text, err := saved.NewEncoder().String(strings.ReplaceAll(text, "\n", "\r\n"))
			testbed.Must(t, err)
			return text
		}))
		if err != nil || len(shards) != 3 || shards[2].Keys[0] != 5 {
			t.Errorf("%v: got %v, %v", saved, shards, err)
		}
	}
}

func TestAMistakeInAManifestIsNamedWithItsLine(t *testing.T) {
	_, _, err := Open(t.Context(), withManifest(t, func(text string) string { return strings.Replace(text, `"version": 1`, `"version": one`, 1) }))
	if err == nil || !strings.Contains(err.Error(), ManifestFile+" is truncated or damaged: line 3") {
		t.Errorf("got %v", err)
	}
}
