package backup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const earlierPrefix = "earlier-"

var earlierName = regexp.MustCompile(`^` + earlierPrefix + `\d{8}T\d{6}Z(-\d+)?$`)

// backupFiles returns a backup's names in dir. nodes.json and the manifest mark it as complete, and come last.
func backupFiles(dir string) (names []string, err error) {
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	for _, pattern := range []string{"redis-node-*.rdb", "valkey-node-*.rdb", NodesFile, manifestFile} {
		for _, entry := range entries {
			if matched, _ := filepath.Match(pattern, entry.Name()); matched {
				names = append(names, entry.Name())
			}
		}
	}
	return names, nil
}

// publish moves a complete backup from staging into dir, and returns where it put any earlier one.
func publish(staging, dir string) (earlier string, err error) {
	if earlier, err = setAside(dir); err != nil {
		return "", fmt.Errorf("set the earlier backup aside: %w", err)
	}
	names, err := backupFiles(staging)
	if err == nil {
		err = list.Try(names, func(name string) error { return os.Rename(filepath.Join(staging, name), filepath.Join(dir, name)) })
	}
	syncDir(dir)
	return earlier, err
}

// setAside links every file into a subdirectory before it removes any, so that the backup is always whole.
func setAside(dir string) (aside string, err error) {
	names, err := backupFiles(dir)
	if err != nil || len(names) == 0 {
		return "", err
	}
	last, err := os.Lstat(filepath.Join(dir, names[len(names)-1]))
	if err != nil {
		return "", err
	}
	if aside, err = newDir(dir, last.ModTime()); err != nil {
		return "", err
	}
	for _, name := range names {
		from, to := filepath.Join(dir, name), filepath.Join(aside, name)
		if os.Link(from, to) != nil { // not every file system has links
			if err := os.Rename(from, to); err != nil {
				return "", err
			}
		}
	}
	syncDir(aside)
	for _, name := range slices.Backward(names) {
		if err := os.Remove(filepath.Join(dir, name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return "", err
		}
	}
	return aside, nil
}

func newDir(parent string, made time.Time) (string, error) {
	base := filepath.Join(parent, earlierPrefix+made.UTC().Format("20060102T150405Z"))
	for path, n := base, 2; ; path, n = fmt.Sprintf("%s-%d", base, n), n+1 {
		if err := os.Mkdir(path, 0o700); !errors.Is(err, fs.ErrExist) {
			return path, err
		}
	}
}

// syncDir makes new names durable, on the systems that can.
func syncDir(path string) {
	if dir, err := os.Open(path); err == nil {
		_ = dir.Sync()
		_ = dir.Close()
	}
}

// stored is a backup that rcm has made.
type stored struct {
	dir string
	*Manifest
}

// stored returns the backup in the directory and those that were set aside there, newest first. It leaves
// out those of redis-cli, which have no manifest or a stale one, and any that is damaged or of another cluster.
func (p *Plan) stored(ctx context.Context) (all []stored) {
	dir := p.Dir
	dirs := []string{dir}
	entries, _ := os.ReadDir(dir) // what cannot be listed is not removed
	for _, entry := range entries {
		if entry.IsDir() && earlierName.MatchString(entry.Name()) {
			dirs = append(dirs, filepath.Join(dir, entry.Name()))
		}
	}
	for _, dir := range dirs {
		if manifest, _ := readManifest(ctx, dir); manifest != nil && manifest.fits(dir) && manifest.hasNodeOf(p.state.Snapshot) {
			all = append(all, stored{dir, manifest})
		}
	}
	// The one in dir itself is the latest, whatever the clock said.
	slices.SortStableFunc(all, func(a, b stored) int {
		return cmp.Or(list.OneIf(b.dir == dir)-list.OneIf(a.dir == dir), b.Created.Compare(a.Created), b.Files[0].Taken.Compare(a.Files[0].Taken))
	})
	return all
}

func (m *Manifest) fits(dir string) bool {
	return list.Every(m.Files, func(f File) bool {
		info, err := os.Lstat(filepath.Join(dir, f.Name))
		return err == nil && info.Size() == f.Size
	})
}

func (m *Manifest) hasNodeOf(s *cluster.Snapshot) bool {
	return slices.ContainsFunc(m.Files, func(f File) bool {
		return s.Node(cluster.NodeID(strings.TrimSuffix(f.Name[strings.LastIndexByte(f.Name, '-')+1:], ".rdb"))) != nil
	})
}

// surplus returns the earlier backups that a new one pushes out. Partial ones never push out the last that is whole.
func (p *Plan) surplus(earlier []stored) []stored {
	if p.Keep == 0 || len(earlier) < p.Keep {
		return nil
	}
	kept := p.Keep - 1
	if whole := slices.IndexFunc(earlier, func(b stored) bool { return b.Partial == nil }); len(p.Risks) > 0 && whole >= kept {
		earlier = slices.Delete(earlier, whole, whole+1)
	}
	return earlier[kept:]
}

// Prune reads the new backup back from the disk, and then removes the earlier ones beyond [Options.Keep].
// It returns their directories.
func (p *Plan) Prune(ctx context.Context) (removed []string, err error) {
	surplus := p.surplus(slices.DeleteFunc(p.stored(ctx), func(b stored) bool { return b.dir == p.Dir }))
	if len(surplus) == 0 {
		return nil, nil
	}
	if _, err := Open(ctx, p.Dir); err != nil {
		return nil, fmt.Errorf("the new backup could not be read back, so no earlier one was removed: %w", err)
	}
	for _, b := range surplus {
		opened, err := Open(ctx, b.dir)
		if err != nil { // it is not as rcm wrote it
			continue
		}
		if err := remove(b.dir, opened.Shards); err != nil {
			return removed, fmt.Errorf("the backup was made, but an earlier one could not be removed: %w", err)
		}
		removed = append(removed, b.dir)
	}
	return removed, context.Cause(ctx)
}

// remove deletes nodes.json first, so that the rest cannot pass for a backup.
func remove(dir string, shards []*Shard) error {
	paths := append([]string{filepath.Join(dir, NodesFile), filepath.Join(dir, manifestFile)}, list.Map(shards, func(s *Shard) string { return s.Path })...)
	if err := list.Try(paths, os.Remove); err != nil {
		return err
	}
	_ = os.Remove(dir) // it stays if somebody has put other files there
	return nil
}
