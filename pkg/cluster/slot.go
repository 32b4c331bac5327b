package cluster

import "strings"

// SlotCount is the number of hash slots in every cluster.
const SlotCount = 16384

// Slot is a hash slot, from 0 to SlotCount-1.
type Slot uint16

// KeySlot returns the slot that a key belongs to.
func KeySlot(key string) Slot {
	if tag, ok := HashTag(key); ok {
		key = tag
	}
	// CRC-16/XMODEM, a byte at a time and without a table.
	var crc uint16
	for i := range len(key) {
		x := crc>>8 ^ uint16(key[i])
		x ^= x >> 4
		crc = crc<<8 ^ x<<12 ^ x<<5 ^ x
	}
	return Slot(crc % SlotCount)
}

// HashTag returns the part of a key that alone decides its slot: whatever
// stands between the first "{" and the next "}", unless that is empty.
func HashTag(key string) (tag string, ok bool) {
	_, rest, _ := strings.Cut(key, "{")
	tag, _, closed := strings.Cut(rest, "}")
	if !closed || tag == "" {
		return "", false
	}
	return tag, true
}
