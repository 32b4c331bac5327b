package twemproxy

import (
	"bytes"
	"cmp"
	"crypto/md5" //nolint:gosec // It places keys and protects nothing.
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math/bits"
	"slices"
)

// Ring places keys as a pool does while all of its servers are up.
type Ring struct {
	hash   hashFunc
	arch   Arch
	tag    string
	modulo uint32  // the total weight under modula, and zero under ketama
	points []point // in order of value
}

// A point takes the hashes above the previous point, up to its own value.
type point struct {
	value  uint32
	server int
}

// Ring returns the pool's placement, or nil if it distributes at random.
func (p Pool) Ring(arch Arch) *Ring {
	if p.Distribution == random {
		return nil
	}
	// twemproxy orders servers by name, shorter names first.
	order := make([]int, len(p.Servers))
	var total uint32
	for i, s := range p.Servers {
		order[i] = i
		total += uint32(s.Weight)
	}
	slices.SortFunc(order, func(i, j int) int {
		a, b := p.Servers[i].Name, p.Servers[j].Name
		return cmp.Or(cmp.Compare(len(a), len(b)), cmp.Compare(a, b))
	})

	r := &Ring{hash: hashes()[p.Hash], arch: arch, tag: p.HashTag}
	for _, i := range order {
		s := p.Servers[i]
		if p.Distribution == modula {
			r.modulo += uint32(s.Weight)
			r.points = append(r.points, point{r.modulo - 1, i})
			continue
		}
		for n := range ketamaDigests(s.Weight, total, len(order)) {
			for _, value := range md5Words(fmt.Appendf(nil, "%s-%d", s.Name, n)) {
				r.points = append(r.points, point{value, i})
			}
		}
	}
	slices.SortStableFunc(r.points, func(a, b point) int { return cmp.Compare(a.value, b.value) })
	return r
}

// ketamaDigests is a server's share of 40 digests per server. The proxy rounds
// to single precision at every step, which sometimes costs a server a digest.
func ketamaDigests(weight int, total uint32, servers int) int {
	share := float32(weight) / float32(total)
	return int(float32(float32(share*160) / 4 * float32(servers)))
}

// Locate returns the index in Pool.Servers of the server that serves key.
func (r *Ring) Locate(key []byte) int {
	var h uint32
	if key = r.hashed(key); len(key) > 0 {
		h = r.hash(key, r.arch)
	}
	if r.modulo > 0 {
		h %= r.modulo
	}
	i, _ := slices.BinarySearchFunc(r.points, h, func(p point, h uint32) int { return cmp.Compare(p.value, h) })
	return r.points[i%len(r.points)].server
}

func (r *Ring) hashed(key []byte) []byte {
	if r.tag == "" {
		return key
	}
	if start := bytes.IndexByte(key, r.tag[0]) + 1; start > 0 {
		if n := bytes.IndexByte(key[start:], r.tag[1]); n > 0 {
			return key[start : start+n]
		}
	}
	return key
}

// Arch is the proxy's kind of processor. Several hashes widen a C char, which is signed on x86 and
// unsigned on ARM Linux, so the two place keys with bytes above 127 differently.
type Arch string

// The processors that differ.
const (
	X86 Arch = "x86"
	ARM Arch = "arm"
)

func (a Arch) widen(b byte) uint32 {
	if a == ARM {
		return uint32(b)
	}
	return uint32(int8(b))
}

type hashFunc func(key []byte, arch Arch) uint32

func hashes() map[string]hashFunc {
	// twemproxy keeps the low half of a 64-bit FNV hash, which needs only the constants' low halves.
	const basis32, prime32, basis64, prime64 = 0x811c9dc5, 0x01000193, 0x84222325, 0x1b3
	return map[string]hashFunc{
		"one_at_a_time": oneAtATime,
		"md5":           func(key []byte, _ Arch) uint32 { return md5Words(key)[0] },
		"crc16":         crc16,
		"crc32":         func(key []byte, _ Arch) uint32 { return crc32.ChecksumIEEE(key) >> 16 & 0x7fff },
		"crc32a":        func(key []byte, _ Arch) uint32 { return crc32.ChecksumIEEE(key) },
		"fnv1_64":       fnv1(basis64, prime64),
		"fnv1a_64":      fnv1a(basis64, prime64),
		"fnv1_32":       fnv1(basis32, prime32),
		"fnv1a_32":      fnv1a(basis32, prime32),
		"hsieh":         hsieh,
		"murmur":        murmur2,
		"jenkins":       lookup3,
	}
}

func md5Words(data []byte) (words [4]uint32) {
	sum := md5.Sum(data) //nolint:gosec // See the import.
	for i := range words {
		words[i] = binary.LittleEndian.Uint32(sum[4*i:])
	}
	return words
}

func oneAtATime(key []byte, arch Arch) (h uint32) {
	for _, b := range key {
		h += arch.widen(b)
		h += h << 10
		h ^= h >> 6
	}
	h += h << 3
	h ^= h >> 11
	return h + h<<15
}

// crc16 is CRC-16/XMODEM in a 32-bit register whose upper half is never cleared.
func crc16(key []byte, _ Arch) (h uint32) {
	for _, b := range key {
		x := uint16(byte(h>>8) ^ b)
		x ^= x >> 4
		h = h<<8 ^ uint32(x<<12^x<<5^x)
	}
	return h
}

func fnv1(basis, prime uint32) hashFunc {
	return func(key []byte, arch Arch) uint32 {
		h := basis
		for _, b := range key {
			h = h*prime ^ arch.widen(b)
		}
		return h
	}
}

func fnv1a(basis, prime uint32) hashFunc {
	return func(key []byte, arch Arch) uint32 {
		h := basis
		for _, b := range key {
			h = (h ^ arch.widen(b)) * prime
		}
		return h
	}
}

// hsieh is SuperFastHash, started from zero instead of the key's length.
func hsieh(key []byte, arch Arch) (h uint32) {
	half := func(b []byte) uint32 { return uint32(binary.LittleEndian.Uint16(b)) }
	for ; len(key) >= 4; key = key[4:] {
		h += half(key)
		h ^= h<<16 ^ half(key[2:])<<11
		h += h >> 11
	}
	switch len(key) {
	case 3:
		h += half(key)
		h ^= h<<16 ^ arch.widen(key[2])<<18
		h += h >> 11
	case 2:
		h += half(key)
		h ^= h << 11
		h += h >> 17
	case 1:
		h += uint32(key[0])
		h ^= h << 10
		h += h >> 1
	}
	for _, shift := range [...][2]int{{3, 5}, {4, 17}, {25, 6}} {
		h ^= h << shift[0]
		h += h >> shift[1]
	}
	return h
}

func murmur2(key []byte, _ Arch) uint32 {
	const m = 0x5bd1e995
	n := uint32(len(key))
	h := 0xdeadbeef*n ^ n
	for ; len(key) >= 4; key = key[4:] {
		k := binary.LittleEndian.Uint32(key) * m
		h = h*m ^ (k^k>>24)*m
	}
	if len(key) > 0 {
		var tail [4]byte
		copy(tail[:], key)
		h = (h ^ binary.LittleEndian.Uint32(tail[:])) * m
	}
	h = (h ^ h>>13) * m
	return h ^ h>>15
}

// lookup3 is Jenkins's hashlittle with a seed of 13.
func lookup3(key []byte, _ Arch) uint32 {
	start := 0xdeadbeef + uint32(len(key)) + 13
	v := [3]uint32{start, start, start}
	for {
		var block [12]byte
		key = key[copy(block[:], key):]
		for i := range v {
			v[i] += binary.LittleEndian.Uint32(block[4*i:])
		}
		if len(key) == 0 {
			break
		}
		for i, turn := range [...]int{4, 6, 8, 16, 19, 4} {
			x, y, z := i%3, (i+1)%3, (i+2)%3
			v[x] = (v[x] - v[z]) ^ bits.RotateLeft32(v[z], turn)
			v[z] += v[y]
		}
	}
	for i, turn := range [...]int{14, 11, 25, 16, 4, 14, 24} {
		x, y := (i+2)%3, (i+1)%3
		v[x] = (v[x] ^ v[y]) - bits.RotateLeft32(v[y], turn)
	}
	return v[2]
}
