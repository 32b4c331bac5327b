package compat

import (
	"encoding/binary"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	// Redis and Valkey share the formats up to this one. Valkey 9 goes on from 80.
	lastSharedFormat, firstValkeyFormat = 11, 80
	unknownFormat                       = 0
)

// format is the RDB version that a server writes into each value that it dumps. A server
// refuses a dump with a higher version than its own.
type format struct {
	number  int
	version cluster.Version
	relaxed bool // rdb-version-check: it tries to load any
}

// formatIn reads the footer of a dump: two bytes of version, and a checksum.
func formatIn(payload string) int {
	const footer = 10
	if len(payload) < footer {
		return unknownFormat
	}
	return int(binary.LittleEndian.Uint16([]byte(payload[len(payload)-footer:])))
}

// Newer reports whether a release is newer than any that rcm knows.
func Newer(v cluster.Version) bool {
	return v.Valkey && v.AtLeast(9, 2) || !v.Valkey && v.AtLeast(8, 9)
}

// formatOfRelease is for a server that cannot be asked. It makes no guess about a
// release that is newer than rcm.
func formatOfRelease(v cluster.Version) int {
	switch {
	case !Known(v), Newer(v):
		return unknownFormat
	case v.Valkey && v.AtLeast(9, 0):
		return firstValkeyFormat
	case v.Valkey:
		return lastSharedFormat
	case v.AtLeast(8, 7):
		return 14
	case v.AtLeast(8, 5):
		return 13
	case v.AtLeast(7, 4):
		return 12
	case v.AtLeast(7, 2):
		return 11
	case v.AtLeast(7, 0):
		return 10
	}
	return 9
}

func (f format) isValkey() bool { return f.version.Valkey || f.number >= firstValkeyFormat }

// loads reports whether a server is sure to load every value that another dumps.
func (f format) loads(from format) bool {
	switch {
	case f.number == unknownFormat || from.number == unknownFormat:
		// If a server hides its version too, nothing can be judged, so it is not refused.
		hidden := f.version.Major == 0 || from.version.Major == 0
		return hidden || from.number != unknownFormat && from.number <= lastSharedFormat || isSameOrNewer(f.version, from.version)
	case f.isValkey() != from.isValkey() && from.number > lastSharedFormat:
		return false
	}
	return from.number <= f.number
}

func isSameOrNewer(v, than cluster.Version) bool {
	return v.Valkey == than.Valkey && !Older(v, than)
}

// ReleaseLoads reports whether one release is sure to load the data of another. It is for
// planners, which cannot ask.
func ReleaseLoads(to, from cluster.Version) bool {
	return formatByRelease(to).loads(formatByRelease(from))
}

func formatByRelease(v cluster.Version) format { return format{number: formatOfRelease(v), version: v} }
