package backup

import (
	"bytes"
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

	"golang.org/x/sync/errgroup"

	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/internal/textfile"
	"github.com/rcm-cli/rcm/internal/transfer/rdb"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// The limits of nodes.json and the manifest. A cluster of 1,000 nodes whose slots are all
// apart, and all open, needs less than a third of each.
const (
	maxJSONSize   = 16 << 20
	maxJSONValues = 250_000 // a value of two bytes can take a hundred times that in memory
	maxNodes      = 10_000
	maxFileName   = 1024
)

// Shard is one master's part of a backup.
type Shard struct {
	Path             string
	Header           rdb.Header
	Slots, Importing cluster.SlotSet
	Keys             map[int]int64 // by database; nil without a manifest
}

// Open verifies every file of the backup in dir, which rcm, redis-cli or
// valkey-cli made, and returns its shards.
func Open(ctx context.Context, dir string) (shards []Shard, warnings []string, err error) {
	manifest, err := readManifest(ctx, dir)
	if err != nil {
		return nil, nil, err
	}
	nodes, err := readNodes(ctx, dir, manifest)
	if err != nil {
		return nil, nil, err
	}
	if manifest == nil {
		warnings = append(warnings, fmt.Sprintf("%s has no %s, so each RDB file was checked against its own checksum only", dir, ManifestFile))
	}

	var covered []cluster.SlotRange
	for _, n := range nodes {
		if n.Replicate != nil {
			continue
		}
		shard, err := n.shard(dir)
		if err != nil {
			return nil, nil, fmt.Errorf("%s: node %s: %w", filepath.Join(dir, NodesFile), n.Name.Short(), err)
		}
		shards, covered = append(shards, shard), append(covered, shard.Slots.Ranges()...)
	}
	if len(shards) == 0 {
		return nil, nil, fmt.Errorf("%s lists no master", filepath.Join(dir, NodesFile))
	}
	if uncovered := cluster.AllSlots().Minus(cluster.SlotsIn(covered...)); !uncovered.IsZero() {
		warnings = append(warnings, fmt.Sprintf("the backup lacks %s, which no reachable master served when it was made", phrase.Slots(uncovered)))
	}

	failures := make([]error, len(shards))
	var group errgroup.Group
	group.SetLimit(runtime.NumCPU())
	for i := range shards {
		group.Go(func() error {
			failures[i] = shards[i].verify(ctx, manifest)
			return nil
		})
	}
	_ = group.Wait() // every bad file is named, not only the first
	return shards, warnings, errors.Join(failures...)
}

// readManifest returns nil if there is none.
func readManifest(ctx context.Context, dir string) (*Manifest, error) {
	path := filepath.Join(dir, ManifestFile)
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
	if _, err := manifest.verifyFile(path, int64(len(text)), func() (string, error) { return digest(text), nil }); err != nil {
		return nil, err
	}
	if err := decode(path, text, &nodes); err != nil {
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

func (n node) shard(dir string) (shard Shard, err error) {
	if len(n.fileName("redis")) > maxFileName {
		return shard, errors.New("its host or name is too long to be part of a file's name")
	}
	shard.Path = filepath.Join(dir, n.fileName("redis"))
	if other := filepath.Join(dir, n.fileName("valkey")); !exists(shard.Path) && exists(other) {
		shard.Path = other
	}
	var importing [][]int
	for slot := range n.Importing {
		importing = append(importing, []int{slot})
	}
	if shard.Importing, err = slotsIn(importing); err != nil {
		return shard, err
	}
	shard.Slots, err = slotsIn(n.Slots)
	return shard, err
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

func (s *Shard) verify(ctx context.Context, manifest *Manifest) error {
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

// verifyFile compares a file's size and checksum with the manifest. Without a manifest, it
// only runs check.
func (m *Manifest) verifyFile(path string, size int64, check func() (sha256 string, err error)) (File, error) {
	if m == nil {
		_, err := check()
		return File{}, err
	}
	i := slices.IndexFunc(m.Files, func(f File) bool { return f.Name == filepath.Base(path) })
	if i < 0 {
		return File{}, fmt.Errorf("%s is not listed in %s", path, ManifestFile)
	}
	file := m.Files[i]
	if size != file.Size {
		return file, fmt.Errorf("%s is truncated or changed: it has %d bytes, and %s says %d", path, size, ManifestFile, file.Size)
	}
	sum, err := check()
	if err == nil && sum != file.SHA256 {
		err = fmt.Errorf("%s is damaged or changed: its checksum is not the one in %s", path, ManifestFile)
	}
	return file, err
}
