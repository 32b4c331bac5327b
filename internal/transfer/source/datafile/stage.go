// Package datafile puts an RDB file, an AOF or an AOF directory where a server finds it when it
// starts. Servers truncate, move and append to an AOF, so they get only copies of one.
package datafile

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/rdb"
)

// Format is how a server has to load the data. Its value is the server's default name for it.
type Format string

// The formats.
const (
	RDB       Format = "dump.rdb"
	AOF       Format = "appendonly.aof"
	Directory Format = "appendonlydir"
)

// In returns the path at which a server that runs in dir looks for the format.
func (f Format) In(dir string) string { return filepath.Join(dir, string(f)) }

// Staged is data that is ready for a server.
type Staged struct {
	Name   string // the file or manifest that was read
	Format Format
	Risks  []risk.Risk
	// Last is the file that is loaded last, and the only one that may end within a command.
	Last File
}

// File is one staged file.
type File struct {
	Path   string     // of the original
	Size   int64      // of the copy, if there is one
	Layout rdb.Layout // zero unless it starts with a snapshot
}

// Stage checks the data at path and puts it into dir, which must be empty.
func Stage(ctx context.Context, path, dir string) (Staged, error) {
	info, err := os.Stat(path)
	if err == nil && info.IsDir() {
		path, err = findManifest(path)
	}
	switch {
	case err != nil:
		return Staged{}, err
	case strings.HasSuffix(path, manifestSuffix):
		return stageDirectory(ctx, path, dir)
	}
	return stageFile(ctx, path, dir)
}

// Link stages an RDB file that has been checked. A server only reads it.
func Link(path, dir string) error {
	absolute, err := filepath.Abs(path)
	if err != nil {
		return err
	}
	return os.Symlink(absolute, RDB.In(dir))
}

func stageFile(ctx context.Context, path, dir string) (staged Staged, err error) {
	staged = Staged{Name: path, Format: RDB}
	// A plain RDB file is the common case, and is not worth a copy.
	err = withContent(ctx, path, func(c content) (err error) {
		if c.empty {
			return errors.New("it is empty")
		}
		if c.verbatim && c.snapshot {
			staged.Last.Layout, err = rdb.Inspect(c)
		}
		return err
	})
	if err != nil {
		return staged, err
	}
	if staged.Last.Layout.Alone {
		err = Link(path, dir)
	} else if staged.Last, err = copyFile(ctx, path, AOF.In(dir)); err == nil && staged.Last.Layout.Alone {
		err = os.Rename(AOF.In(dir), RDB.In(dir))
	} else {
		staged.Format = AOF
	}
	staged.Risks = riskIfPart(ctx, path, staged.Last.Layout.AOFBase && staged.Last.Layout.Closed)
	return staged, err
}

func stageDirectory(ctx context.Context, path, dir string) (Staged, error) {
	m, err := readManifest(ctx, path)
	if err != nil {
		return Staged{}, err
	}
	dir = Directory.In(dir)
	if err := os.Mkdir(dir, 0o700); err != nil {
		return Staged{}, err
	}
	staged := Staged{Name: path, Format: Directory, Risks: riskIfUnlisted(path, m)}
	for _, name := range m.parts {
		part := filepath.Join(filepath.Dir(path), name)
		if staged.Last, err = copyFile(ctx, part, filepath.Join(dir, name)); errors.Is(err, os.ErrNotExist) {
			return staged, fmt.Errorf("%s is missing, though %s lists it", part, filepath.Base(path))
		} else if err != nil {
			return staged, err
		}
		if staged.Last.Size == 0 && strings.HasSuffix(name, ".rdb") { // a server would take it for an AOF without commands
			return staged, fmt.Errorf("%s is empty, so it has lost its snapshot", part)
		}
	}
	return staged, os.WriteFile(AOF.In(dir)+manifestSuffix, []byte(m.String()), 0o600)
}

// copyFile copies a file's content, and checks the snapshot in it.
func copyFile(ctx context.Context, from, to string) (File, error) {
	copied, err := os.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return File{}, err
	}
	file := File{Path: from}
	err = withContent(ctx, from, func(c content) (err error) {
		if c.snapshot {
			if file.Layout, err = rdb.Inspect(io.TeeReader(c, copied)); err != nil {
				return err
			}
		}
		if _, err := io.Copy(copied, c); err != nil {
			return err
		}
		if file.Size, err = copied.Seek(-file.Layout.Trailer, io.SeekEnd); err != nil {
			return err
		}
		return copied.Truncate(file.Size)
	})
	return file, errors.Join(err, copied.Close())
}

func withContent(ctx context.Context, path string, use func(content) error) error {
	file, err := rdb.Open(ctx, path)
	if err != nil {
		return err
	}
	defer file.Close()
	c, err := contentOf(file)
	if err == nil {
		err = use(c)
	}
	if err != nil {
		return cmp.Or(context.Cause(ctx), fmt.Errorf("%s: %w", path, plainly(err)))
	}
	return nil
}
