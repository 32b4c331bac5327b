// Package rdb handles the version and checksum of RDB files and DUMP payloads. It leaves their
// content to the servers.
package rdb

import (
	"encoding/binary"
	"hash/crc64"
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
