package twemproxy

import (
	"bytes"
	"cmp"
	"fmt"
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
	if p.Distribution == Random {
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
		if p.Distribution == Modula {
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

// hashed returns the part of key inside the pool's hash tag, or all of it.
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
