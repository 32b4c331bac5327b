package backup

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Result describes a backup that is whole and on disk.
type Result struct {
	Files []File // the RDB files, in the order of Plan.Masters
	// Earlier is the directory to which an earlier backup has moved, if any.
	Earlier string
	// Spread is the time between the first snapshot and the last.
	Spread time.Duration
}

// Take fetches every master's RDB at once, and reports the bytes received so
// far. Nothing appears in the directory until all of them are whole. After
// [ErrChanged], a new plan may succeed.
func (p *Plan) Take(ctx context.Context, client *cluster.Client, timeout time.Duration, progress func(bytes int64)) (Result, error) {
	if err := os.MkdirAll(p.Dir, 0o700); err != nil {
		return Result{}, err
	}
	staging, err := os.MkdirTemp(p.Dir, ".partial-")
	if err != nil {
		return Result{}, err
	}
	defer os.RemoveAll(staging)

	manifest := Manifest{Format: formatName, Version: formatVersion, Created: time.Now().UTC().Truncate(time.Second)}
	for _, accepted := range p.Risks {
		manifest.Partial = append(manifest.Partial, accepted.Code)
	}
	r := round{Plan: p, timing: readTiming(ctx, client, p.Masters), client: client, timeout: timeout, staging: staging, received: &progressWriter{report: progress}}
	if manifest.Files, err = r.run(ctx); errors.Is(err, errApart) {
		r.guessed = false // that round has measured the delays
		manifest.Files, err = r.run(ctx)
	}
	if err != nil {
		return Result{}, r.diagnose(ctx, err)
	}

	result := Result{Files: manifest.Files, Spread: r.spread}
	nodes, err := writeJSON(filepath.Join(staging, NodesFile), p.nodes)
	if err != nil {
		return Result{}, err
	}
	manifest.Files = append(manifest.Files, nodes)
	if _, err := writeJSON(filepath.Join(staging, ManifestFile), manifest); err != nil {
		return Result{}, err
	}
	result.Earlier, err = publish(staging, p.Dir)
	return result, err
}

func writeJSON[Value any](path string, value Value) (File, error) {
	text, err := json.MarshalIndent(value, "", "  ")
	if err != nil {
		return File{}, err
	}
	text = append(text, '\n')
	size, err := writeFile(path, func(file io.Writer) error {
		_, err := file.Write(text)
		return err
	})
	return File{Name: filepath.Base(path), Size: size, SHA256: digest(text)}, err
}

func writeFile(path string, fill func(io.Writer) error) (size int64, err error) {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return 0, err
	}
	if err = fill(file); err == nil {
		err = file.Sync()
	}
	if err == nil {
		size, err = file.Seek(0, io.SeekCurrent)
	}
	return size, errors.Join(err, file.Close())
}

type progressWriter struct {
	total  atomic.Int64
	report func(total int64)
}

func (w *progressWriter) Write(p []byte) (int, error) {
	w.report(w.total.Add(int64(len(p))))
	return len(p), nil
}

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
