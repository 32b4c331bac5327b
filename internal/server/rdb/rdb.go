// Package rdb handles the version and checksum of RDB files and DUMP payloads. It leaves their
// content to the servers.
package rdb

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"hash/crc64"
	"io"
	"strconv"
	"strings"
)

// FooterSize is the length of the version and checksum that end a payload.
const FooterSize = 10

// oldestVersion is that of Redis 5.0, which every later server accepts.
const oldestVersion = 9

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
)

// Preamble is what a snapshot says about itself before its keys.
type Preamble struct {
	// Aux holds the auxiliary fields that are numbers, such as "ctime" and "repl-offset".
	Aux map[string]int64
	// Importing means that Valkey was the target of an atomic migration. Only a cluster node can
	// load such a file.
	Importing bool
}

// ReadPreamble reads a whole snapshot as far as its first key or module data.
func ReadPreamble(file io.Reader) Preamble {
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
	var taken bytes.Buffer
	_, _ = io.CopyN(&taken, in, n)
	return taken.Bytes()
}
