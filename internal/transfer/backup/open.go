package backup

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/rdb"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/textfile"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Limits of nodes.json and the manifest. 1,000 nodes with all slots apart and open need under a third of each.
const (
	maxJSONSize   = 16 << 20
	maxJSONValues = 250_000 // once decoded, a value of two bytes can take hundreds
	maxNodes      = 10_000
	maxFileName   = 1024
)

// Backup is a backup whose files have been verified.
type Backup struct {
	Shards   []*Shard
	Warnings []string
	Risks    []risk.Risk
}

// Shard is one master's part of a backup.
type Shard struct {
	Path          string
	Header        rdb.Header
	Slots, Shared cluster.SlotSet // in the Shared slots, its keys count unless the slot's owner has them too
	Keys          map[int]int64   // by database; nil without a manifest

	master node
}

// Open verifies every file of the backup in dir, which rcm, redis-cli or valkey-cli made.
func Open(ctx context.Context, dir string) (Backup, error) {
	manifest, err := readManifest(ctx, dir)
	if err != nil {
		return Backup{}, err
	}
	nodes, err := readNodes(ctx, dir, manifest)
	if err != nil {
		return Backup{}, err
	}
	covered, err := cover(nodes)
	if err != nil {
		return Backup{}, fmt.Errorf("%s: %w", filepath.Join(dir, NodesFile), err)
	}
	shards := covered.shards
	if len(shards) == 0 {
		return Backup{}, fmt.Errorf("%s lists no master", filepath.Join(dir, NodesFile))
	}
	opened := Backup{Shards: shards, Risks: covered.risks(manifest.movesChecked())}
	if manifest == nil {
		opened.Warnings = []string{fmt.Sprintf("%s has no %s, so each RDB file was checked against its own checksum only", dir, manifestFile)}
	}
	for i := range opened.Risks {
		opened.Risks[i].Remedy = "restore another backup (rcm keeps those that it replaces in " + filepath.Join(dir, earlierPrefix+"TIME") + ")"
	}

	cores := make(chan struct{}, runtime.NumCPU())
	return opened, errors.Join(cluster.AskAll(shards, func(s *Shard) error { // every bad file is named, not only the first
		cores <- struct{}{}
		defer func() { <-cores }()
		return s.verify(ctx, dir, manifest)
	})...)
}

// IsIn reports whether a path is the directory of a backup, whole or not.
func IsIn(path string) bool {
	return exists(filepath.Join(path, NodesFile)) || exists(filepath.Join(path, manifestFile))
}

// movesChecked is false for redis-cli, which never looks, and for an rcm that was denied INFO.
// In a manifest without Partial, the sign of denied INFO is a server of unknown version.
func (m *Manifest) movesChecked() bool {
	return m != nil && !slices.Contains(m.Partial, movesUnchecked) &&
		!slices.ContainsFunc(m.Files, func(f File) bool { return f.Server == cluster.Version{}.String() })
}

func readManifest(ctx context.Context, dir string) (*Manifest, error) {
	path := filepath.Join(dir, manifestFile)
	text, err := textfile.ReadRaw(ctx, path, maxJSONSize)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	var manifest Manifest
	err = decode(path, text, &manifest)
	switch {
	case manifest.Format == formatName && manifest.Version > formatVersion:
		return nil, fmt.Errorf("%s has version %d, and this rcm reads up to %d; use a newer rcm", path, manifest.Version, formatVersion)
	case err != nil:
		return nil, err
	case manifest.Format != formatName || manifest.Version < 1:
		return nil, fmt.Errorf("%s is not the manifest of an rcm backup", path)
	}
	return &manifest, nil
}

func readNodes(ctx context.Context, dir string, manifest *Manifest) (nodes []node, err error) {
	path := filepath.Join(dir, NodesFile)
	text, err := textfile.ReadRaw(ctx, path, maxJSONSize)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s is missing, so %s holds no whole backup", path, dir)
	}
	if err != nil {
		return nil, err
	}
	_, changed := manifest.verifyFile(path, int64(len(text)), func() (string, error) { return digest(text), nil })
	if err := cmp.Or(changed, decode(path, text, &nodes)); err != nil {
		return nil, err
	}
	if len(nodes) > maxNodes {
		return nil, fmt.Errorf("%s lists more than %d nodes, which is the limit", path, maxNodes)
	}
	return nodes, nil
}

func digest(text []byte) string { return fmt.Sprintf("%x", sha256.Sum256(text)) }

func decode[Value any](path string, raw []byte, into *Value) error {
	if bytes.Count(raw, []byte(",")) >= maxJSONValues {
		return fmt.Errorf("%s has more than %d values, which is the limit", path, maxJSONValues)
	}
	text, err := textfile.Decode(raw)
	if err == nil {
		err = json.Unmarshal(text, into)
	}
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		err = fmt.Errorf("line %d: %w", 1+bytes.Count(text[:syntax.Offset], []byte("\n")), err)
	}
	if err != nil {
		return fmt.Errorf("%s is truncated or damaged: %w", path, err)
	}
	return nil
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

func (s *Shard) verify(ctx context.Context, dir string, manifest *Manifest) error {
	if len(s.master.fileName("redis")) > maxFileName {
		return fmt.Errorf("%s: node %s: its host or name is too long to be part of a file's name", filepath.Join(dir, NodesFile), s.master.Name.Short())
	}
	s.Path = filepath.Join(dir, s.master.fileName("redis"))
	if other := filepath.Join(dir, s.master.fileName("valkey")); !exists(s.Path) && exists(other) {
		s.Path = other
	}
	info, err := os.Stat(s.Path)
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%s is missing", s.Path)
	}
	if err != nil {
		return err
	}
	file, err := manifest.verifyFile(s.Path, info.Size(), func() (string, error) {
		checked, err := rdb.CheckFile(ctx, s.Path)
		s.Header = checked.Header
		return checked.SHA256, err
	})
	s.Keys = file.Keys
	return err
}

// verifyFile compares a file's size and checksum with the manifest, or without one only runs check.
func (m *Manifest) verifyFile(path string, size int64, check func() (sha256 string, err error)) (File, error) {
	if m == nil {
		_, err := check()
		return File{}, err
	}
	file, listed := list.Find(m.Files, func(f File) bool { return f.Name == filepath.Base(path) })
	if !listed {
		return file, fmt.Errorf("%s is not listed in %s", path, manifestFile)
	}
	if size != file.Size {
		return file, fmt.Errorf("%s is truncated or changed: it has %d bytes, and %s says %d", path, size, manifestFile, file.Size)
	}
	sum, err := check()
	if err == nil && sum != file.SHA256 {
		err = fmt.Errorf("%s is damaged or changed: its checksum is not the one in %s", path, manifestFile)
	}
	return file, err
}
