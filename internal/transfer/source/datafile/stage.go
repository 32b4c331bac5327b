// Package datafile puts an RDB file, an AOF or an AOF directory where a server finds it when it
// starts. Servers truncate, move and append to an AOF, so they get only copies of one.
package datafile

import (
	"bufio"
	"bytes"
	"cmp"
	"compress/bzip2"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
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
	Last   File // is loaded last, and is the only one that may end within a command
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
	switch {
	case err == nil:
		return nil
	case errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, gzip.ErrChecksum), errors.Is(err, gzip.ErrHeader): // a decompressor's complaints
		err = fmt.Errorf("it is truncated or damaged: %w", err)
	}
	return cmp.Or(context.Cause(ctx), fmt.Errorf("%s: %w", path, err))
}

const gzipMagic, bzip2Magic = "\x1f\x8b", "BZh"

var firstCommand = regexp.MustCompile(`^(\*|#TS:)\d+\r\n`)

// content is what a file holds once it is decompressed, without redis-cli's text before it.
type content struct {
	*bufio.Reader
	verbatim bool // it is the file's own bytes
	empty    bool
	snapshot bool // it starts with one; otherwise with commands
}

// contentOf judges a file by its first bytes, whatever its name.
func contentOf(file io.Reader) (content, error) {
	c := content{Reader: bufio.NewReader(file), verbatim: true}
	switch head, _ := c.Peek(len(bzip2Magic)); { // the next Peek meets any error again
	case bytes.HasPrefix(head, []byte(gzipMagic)):
		inner, err := gzip.NewReader(c.Reader)
		if err != nil {
			return c, err
		}
		c = content{Reader: bufio.NewReader(inner)}
	case bytes.HasPrefix(head, []byte(bzip2Magic)):
		c = content{Reader: bufio.NewReader(bzip2.NewReader(c.Reader))}
	}
	head, err := c.Peek(c.Size())
	if err != nil && !errors.Is(err, io.EOF) {
		return c, err
	}
	switch leader := rdb.Leader(head); {
	case len(head) == 0:
		c.empty = true
	case rdb.Begins(head[leader:]):
		c.snapshot, c.verbatim = true, c.verbatim && leader == 0
		_, _ = c.Discard(leader)
	case !firstCommand.Match(head):
		return c, unreadable(head)
	}
	return c, nil
}

// unreadable says what a file is that no server can load.
func unreadable(head []byte) error {
	for _, packed := range []struct {
		offset            int
		magic, what, tool string
	}{
		{0, "\x28\xb5\x2f\xfd", "data compressed with zstd", "zstd -dc FILE > NEW_FILE"},
		{0, "\xfd7zXZ\x00", "data compressed with xz", "xz -dc FILE > NEW_FILE"},
		{0, "\x04\x22\x4d\x18", "data compressed with lz4", "lz4 -dc FILE > NEW_FILE"},
		{0, gzipMagic, "a second layer of compression", "gzip -dc or bzip2 -dc"},
		{0, bzip2Magic, "a second layer of compression", "gzip -dc or bzip2 -dc"},
		{0, "PK\x03\x04", "a zip archive", "unzip in an empty directory"},
		{0, "7z\xbc\xaf\x27\x1c", "a 7z archive", "7z x in an empty directory"},
		{257, "ustar", "a tar archive", "tar -xf in an empty directory"},
	} {
		if bytes.HasPrefix(head[min(packed.offset, len(head)):], []byte(packed.magic)) {
			return fmt.Errorf("it holds %s; unpack it with %s, and import what comes out", packed.what, packed.tool)
		}
	}
	return errors.New("it is not an RDB file or an AOF")
}
