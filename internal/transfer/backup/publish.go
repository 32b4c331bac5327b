package backup

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"
)

const earlierPrefix = "earlier-"

// backupFiles returns the names in dir that belong to a backup. nodes.json and the manifest
// come last, because they mark the backup as complete.
func backupFiles(dir string) (names []string, err error) {
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	for _, pattern := range []string{"redis-node-*.rdb", "valkey-node-*.rdb", NodesFile, ManifestFile} {
		for _, entry := range entries {
			if matched, _ := filepath.Match(pattern, entry.Name()); matched {
				names = append(names, entry.Name())
			}
		}
	}
	return names, nil
}

// publish moves a complete backup from staging into dir. It returns the directory to which it
// moved an earlier backup, if there was one.
func publish(staging, dir string) (earlier string, err error) {
	if earlier, err = setAside(dir); err != nil {
		return "", fmt.Errorf("set the earlier backup aside: %w", err)
	}
	names, err := backupFiles(staging)
	if err != nil {
		return earlier, err
	}
	for _, name := range names {
		if err := os.Rename(filepath.Join(staging, name), filepath.Join(dir, name)); err != nil {
			return earlier, err
		}
	}
	syncDir(dir)
	return earlier, nil
}

// setAside links every file into a subdirectory before it removes any, so that
// the backup is whole in one place or the other at every moment.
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
