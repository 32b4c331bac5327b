package rdb

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
)

const (
	headerSize = 9
	endOpcode  = 0xff
	endSize    = 9 // the opcode and the checksum
	// maxChatter bounds what redis-cli adds on either side of a snapshot.
	maxChatter = 1024
)

// chatter is the progress that redis-cli and valkey-cli print, which can share their stdout.
const chatter = `((sending REPLCONF|REPLCONF|SYNC sent to|Transfer finished|Warning: Using a password|Fail to fsync|ftruncate failed)[^\n]*\n)*`

var (
	magic  = regexp.MustCompile(`^(REDIS\d{4}|VALKEY\d{3})`)
	leader = regexp.MustCompile(`^` + chatter)
	// A diskless sync ends with a mark, which redis-cli cannot cut off its stdout.
	trailer = regexp.MustCompile(`^[0-9a-f]{0,40}\n?` + chatter + `$`)

	errDamaged = errors.New("it is truncated or damaged: it does not end with its checksum")
)

// Begins reports whether a file that starts with head starts with a snapshot.
func Begins(head []byte) bool { return magic.Match(head) }

// Leader returns how many bytes at the start of a file are redis-cli's own text.
func Leader(head []byte) int { return len(leader.Find(head)) }

// Header is the product and version with which a snapshot starts, such as REDIS0011.
type Header string

// EmptyFile returns a snapshot of this version with no keys and no checksum.
func (h Header) EmptyFile() []byte { return append([]byte(h), endOpcode, 0, 0, 0, 0, 0, 0, 0, 0) }

// Layout describes a file that starts with a snapshot.
type Layout struct {
	Header Header
	// AOFBase means that the snapshot was written as the base of an AOF directory.
	AOFBase bool
	// End is where the snapshot ends or, if it has no checksum, the first place where it may.
	End int64
	// Closed means that the file ends as a snapshot does, but for Trailer bytes from redis-cli.
	Closed  bool
	Trailer int64
	// Alone means that nothing else can follow the snapshot. A server that loads the file as an
	// RDB would ignore what does.
	Alone bool
}

// Inspect finds the end of the snapshot with which a file starts, and verifies its checksum.
func Inspect(file io.Reader) (Layout, error) {
	in := bufio.NewReaderSize(file, 256<<10)
	head, err := in.Peek(512)
	if err != nil && !errors.Is(err, io.EOF) {
		return Layout{}, err
	}
	if !Begins(head) {
		return Layout{}, errors.New("it is not an RDB file")
	}
	layout := Layout{Header: Header(head[:headerSize]), AOFBase: bytes.Contains(head, []byte("\xfa\x08aof-base\xc0\x01"))}
	if layout.Header < "REDIS0005" { // these end without a checksum, and are older than preambles
		layout.Closed, layout.Alone = true, true
		return layout, nil
	}
	err = layout.findEnd(in)
	return layout, err
}

// findEnd looks for an end opcode that is followed by the checksum of all before it. With
// rdbchecksum off the checksum is zero, so bytes within a value can look like the end.
func (l *Layout) findEnd(in *bufio.Reader) error {
	var sum Checksum
	for offset, last := int64(0), false; !last; {
		window, err := in.Peek(in.Size())
		if last = errors.Is(err, io.EOF); err != nil && !last {
			return err
		}
		searched, summed := len(window)-endSize-maxChatter, 0
		if last {
			searched = len(window) - endSize + 1
		}
		for next := 0; ; {
			i := bytes.IndexByte(window[next:searched], endOpcode)
			if i < 0 {
				break
			}
			next += i + 1
			stored, rest := Checksum(binary.LittleEndian.Uint64(window[next:])), window[next+endSize-1:]
			end, closed := offset+int64(len(window)-len(rest)), last && len(rest) <= maxChatter && trailer.Match(rest)
			if stored == 0 {
				l.End = cmp.Or(l.End, end)
			} else if closed || mayFollow(rest) { // summing at every opcode would be several times slower
				_, _ = sum.Write(window[summed:next])
				if summed = next; stored == sum {
					return l.endAt(end, rest, closed)
				}
			}
			if stored == 0 && closed {
				l.Closed, l.Trailer, l.Alone = true, int64(len(rest)), l.End == end
				return nil
			}
		}
		_, _ = sum.Write(window[summed:searched])
		_, _ = in.Discard(searched)
		offset += int64(searched)
	}
	if l.End == 0 {
		return errDamaged
	}
	return nil
}

// mayFollow reports whether rest could start a command, an annotation or another snapshot.
func mayFollow(rest []byte) bool {
	return len(rest) > 0 && bytes.IndexByte([]byte("*#RV"), rest[0]) >= 0
}

func (l *Layout) endAt(end int64, rest []byte, closed bool) error {
	switch l.End = end; {
	case closed:
		l.Closed, l.Trailer, l.Alone = true, int64(len(rest)), true
	case Begins(rest):
		return fmt.Errorf("it holds more than one snapshot, of which the first has %d bytes; each needs a file of its own", end)
	}
	return nil
}

// Checked is what [CheckFile] learns about a file.
type Checked struct {
	Preamble
	Header Header
	SHA256 string // in hexadecimal
}

// CheckFile fails unless the file at path is a whole RDB file.
func CheckFile(ctx context.Context, path string) (Checked, error) {
	file, err := Open(ctx, path)
	if err != nil {
		return Checked{}, err
	}
	defer file.Close()
	hash := sha256.New()
	layout, err := Inspect(io.TeeReader(file, hash))
	if err == nil && !layout.Closed {
		err = errDamaged
	}
	if err != nil {
		return Checked{}, cmp.Or(context.Cause(ctx), fmt.Errorf("%s: %w", path, err))
	}
	return Checked{ReadPreamble(io.NewSectionReader(file, 0, layout.End)), layout.Header, hex.EncodeToString(hash.Sum(nil))}, nil
}

// Open opens a regular file, whose reads fail once ctx ends.
func Open(ctx context.Context, path string) (*os.File, error) {
	// Opening a pipe would block, and a server could not read it again anyway.
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a regular file", path)
	}
	file, err := os.Open(path)
	if err == nil {
		context.AfterFunc(ctx, func() { _ = file.Close() })
	}
	return file, err
}
