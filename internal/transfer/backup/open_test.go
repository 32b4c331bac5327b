package backup

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// withManifest returns a copy of the version 1 backup whose manifest is edited.
func withManifest(t *testing.T, edit func(string) string) (dir string) {
	t.Helper()
	dir = t.TempDir()
	testbed.Must(t, os.CopyFS(dir, os.DirFS("../../../testdata/backup-v1")))
	path := filepath.Join(dir, manifestFile)
	text, err := os.ReadFile(path)
	testbed.Must(t, err)
	testbed.Must(t, os.WriteFile(path, []byte(edit(string(text))), 0o600))
	return dir
}

func TestAManifestMayBeSavedByAnEditor(t *testing.T) {
	for _, saved := range []encoding.Encoding{unicode.UTF8BOM, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)} {
		opened, err := Open(t.Context(), withManifest(t, func(text string) string {
			text, err := saved.NewEncoder().String(strings.ReplaceAll(text, "\n", "\r\n"))
			testbed.Must(t, err)
			return text
		}))
		if err != nil || len(opened.Shards) != 3 || opened.Shards[2].Keys[0] != 5 {
			t.Errorf("%v: got %v, %v", saved, opened, err)
		}
	}
}

func TestAMistakeInAManifestIsNamedWithItsLine(t *testing.T) {
	_, err := Open(t.Context(), withManifest(t, func(text string) string { return strings.Replace(text, `"version": 1`, `"version": one`, 1) }))
	if err == nil || !strings.Contains(err.Error(), manifestFile+" is truncated or damaged: line 3") {
		t.Errorf("got %v", err)
	}
}

func TestAManifestInUTF16NeedsAByteOrderMark(t *testing.T) {
	_, err := Open(t.Context(), withManifest(t, func(text string) string { return strings.Join(strings.Split(text, ""), "\x00") + "\x00" }))
	if err == nil || !strings.Contains(err.Error(), manifestFile) || !strings.Contains(err.Error(), "UTF-16 without a byte order mark") {
		t.Errorf("got %v", err)
	}
}

func TestOversizedListsAreRefused(t *testing.T) {
	for _, c := range []struct{ name, text, want string }{
		{NodesFile, strings.Repeat(" ", maxJSONSize+1), "larger than 16 MiB"},
		{manifestFile, strings.Repeat(" ", maxJSONSize+1), "larger than 16 MiB"},
		{NodesFile, `[{"slots": [` + strings.Repeat("[1],", maxJSONValues) + "[1]]}]", "more than 250000 values"},
		{NodesFile, "[" + strings.Repeat("{},", maxNodes) + "{}]", "more than 10000 nodes"},
	} {
		dir := t.TempDir()
		testbed.Must(t, os.WriteFile(filepath.Join(dir, c.name), []byte(c.text), 0o600))
		if _, err := Open(t.Context(), dir); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %.200v, want %q", c.name, err, c.want)
		}
	}
}

func TestTheLargestClusterIsWithinTheLimits(t *testing.T) {
	nodes := make([]node, 1000)
	for i := range nodes {
		id := cluster.NodeID(fmt.Sprintf("%040x", i))
		nodes[i] = node{Name: id, Host: strings.Repeat("h", 253), Migrating: map[cluster.Slot]cluster.NodeID{}, Importing: map[cluster.Slot]cluster.NodeID{}}
	}
	for slot := range cluster.SlotCount {
		owner, next := &nodes[slot%len(nodes)], &nodes[(slot+1)%len(nodes)]
		owner.Slots = append(owner.Slots, []int{slot})
		owner.Migrating[cluster.Slot(slot)], next.Importing[cluster.Slot(slot)] = next.Name, owner.Name
	}
	dir := t.TempDir()
	_, err := writeJSON(filepath.Join(dir, NodesFile), nodes)
	testbed.Must(t, err)
	if read, err := readNodes(t.Context(), dir, nil); err != nil || len(read) != len(nodes) {
		t.Errorf("got %d nodes, %v", len(read), err)
	}
}
