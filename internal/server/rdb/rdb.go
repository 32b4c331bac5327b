// Package rdb handles the version and checksum of RDB files and DUMP payloads, but not their content.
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
	"hash/crc64"
	"io"
	"os"
	"regexp"
	"strconv"
	"strings"
)

// FooterSize is the length of the version and checksum that end a payload.
const FooterSize = 10

// Body returns a dump without its footer, which differs between server versions.
func Body[Dump string | []byte](dump Dump) Dump { return dump[:max(0, len(dump)-FooterSize)] }

// SameBody compares two dumps without their footers.
func SameBody(a, b string) bool { return len(a) > FooterSize && Body(a) == Body(b) }

var jones = crc64.MakeTable(0x95ac9329ac4bc9b5)

// Checksum is the running CRC-64 of what has been written to it.
type Checksum uint64

func (c *Checksum) Write(p []byte) (int, error) {
	// The standard library inverts the register, which Redis does not.
	*c = Checksum(^crc64.Update(^uint64(*c), jones, p))
	return len(p), nil
}

// OldestFooter returns a footer with the oldest version, which passes every server's version
// check. The checksum must cover the payload's body.
func (c Checksum) OldestFooter() (footer [FooterSize]byte) {
	const oldestVersion = 9 // that of Redis 5.0, which every later server accepts
	binary.LittleEndian.PutUint16(footer[:], oldestVersion)
	_, _ = c.Write(footer[:2])
	binary.LittleEndian.PutUint64(footer[2:], uint64(c))
	return footer
}

// Portable reports whether a payload that starts with this byte, its encoding, may be sent
// under an older version. The encodings up to Redis 7.2 mean the same on every server, which
// either reads or refuses them. The two for modules are exceptions.
func Portable(encoding byte) bool {
	const module, module2, lastShared = 6, 7, 21
	return encoding <= lastShared && encoding != module && encoding != module2
}

const (
	slotImportOpcode = 0xf3 // in Valkey's format only
	functionOpcode   = 0xf5
	auxOpcode        = 0xfa
	endOpcode        = 0xff
)

// Preamble is what a snapshot says about itself before its keys.
type Preamble struct {
	Aux map[string]int64 // the auxiliary fields that are numbers, such as "ctime" and "repl-offset"
	// Importing means that Valkey was the target of an atomic migration, so only a cluster node can load the file.
	Importing bool
}

// readPreamble reads a whole snapshot as far as its first key or module data.
func readPreamble(file io.Reader) Preamble {
	in, preamble := bufio.NewReader(file), Preamble{Aux: map[string]int64{}}
	header := take(in, headerSize)
	for {
		switch opcode, _ := in.ReadByte(); opcode {
		case auxOpcode:
			name := readString(in)
			if number, err := strconv.ParseInt(readString(in), 10, 64); err == nil {
				preamble.Aux[name] = number
			}
		case functionOpcode:
			readString(in)
		default:
			preamble.Importing = opcode == slotImportOpcode && strings.HasPrefix(string(header), "VALKEY")
			return preamble
		}
	}
}

// readString skips a compressed string, and returns "" for it.
func readString(in *bufio.Reader) string {
	const int8Encoding, int32Encoding, lzfEncoding = 0xc0, 0xc2, 0xc3
	switch first, _ := in.ReadByte(); {
	case first == lzfEncoding:
		size := readLength(in)
		readLength(in)
		take(in, size)
		return ""
	case first >= int8Encoding && first <= int32Encoding: // read as unsigned, since rcm uses no negative field
		var number [4]byte
		copy(number[:], take(in, 1<<(first-int8Encoding)))
		return strconv.FormatUint(uint64(binary.LittleEndian.Uint32(number[:])), 10)
	}
	_ = in.UnreadByte()
	return string(take(in, readLength(in)))
}

func readLength(in *bufio.Reader) int64 {
	first, _ := in.ReadByte()
	length, more := int64(first&0x3f), int64(first>>6) // 6 or 14 bits
	if first >= 0x80 {
		length, more = 0, 4<<(first&1) // 32 or 64 bits
	}
	for _, b := range take(in, more) {
		length = length<<8 | int64(b)
	}
	return length
}

// take returns fewer bytes at the end of the file.
func take(in io.Reader, n int64) []byte {
	taken, _ := io.ReadAll(io.LimitReader(in, n))
	return taken
}

const (
	headerSize = 9
	endSize    = 9    // the opcode and the checksum
	maxChatter = 1024 // bounds what redis-cli adds on either side of a snapshot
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
	Header  Header
	AOFBase bool  // the snapshot was written as the base of an AOF directory
	End     int64 // of the snapshot or, if it has no checksum, the first place where it may end
	// Closed means that the file ends as a snapshot does, but for Trailer bytes from redis-cli.
	Closed  bool
	Trailer int64
	// Alone means that nothing can follow the snapshot, which a server that loads it as an RDB would ignore.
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
	return Checked{readPreamble(io.NewSectionReader(file, 0, layout.End)), layout.Header, hex.EncodeToString(hash.Sum(nil))}, nil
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
