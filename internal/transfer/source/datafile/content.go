package datafile

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"regexp"

	"github.com/rcm-cli/rcm/internal/server/rdb"
)

const (
	gzipMagic  = "\x1f\x8b"
	bzip2Magic = "BZh"
)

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

// plainly puts a decompressor's complaint into plain words.
func plainly(err error) error {
	if errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, gzip.ErrChecksum) || errors.Is(err, gzip.ErrHeader) {
		return fmt.Errorf("it is truncated or damaged: %w", err)
	}
	return err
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
