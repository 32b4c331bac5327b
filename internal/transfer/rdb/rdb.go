// Package rdb handles the version and checksum of RDB files and DUMP payloads. It leaves their
// content to the servers.
package rdb

import (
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

var magic = regexp.MustCompile(`^(REDIS\d{4}|VALKEY\d{3})$`)

// CheckFile fails unless the file at path is a whole RDB file. It returns the
// file's SHA-256, in hexadecimal.
func CheckFile(ctx context.Context, path string) (string, error) {
	// Opening a pipe would block, and a server could not read it again anyway.
	info, err := os.Stat(path)
	if err != nil {
		return "", err
	}
	if !info.Mode().IsRegular() {
		return "", fmt.Errorf("%s is not a file", path)
	}
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	defer context.AfterFunc(ctx, func() { _ = file.Close() })()
	hash := sha256.New()
	if err := check(io.TeeReader(file, hash), info.Size()); err != nil {
		return "", cmp.Or(context.Cause(ctx), fmt.Errorf("%s: %w", path, err))
	}
	return hex.EncodeToString(hash.Sum(nil)), nil
}

func check(file io.Reader, size int64) error {
	var header, trailer [9]byte
	var sum Checksum
	if _, err := io.ReadFull(io.TeeReader(file, &sum), header[:]); err != nil || !magic.Match(header[:]) {
		return errors.New("it is not an RDB file")
	}
	if version := string(header[:]); version < "REDIS0005" { // these end without a checksum
		return nil
	}
	_, err := io.CopyN(&sum, file, size-int64(len(header)+len(trailer)))
	if err == nil {
		_, err = io.ReadFull(file, trailer[:])
	}
	if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
		return err
	}
	const endOfFile, disabled = 0xff, 0
	_, _ = sum.Write(trailer[:1])
	if stored := Checksum(binary.LittleEndian.Uint64(trailer[1:])); trailer[0] != endOfFile || stored != disabled && stored != sum {
		return errors.New("it is truncated or damaged: it does not end with its checksum")
	}
	return nil
}
