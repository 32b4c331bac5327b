// Package keyname makes and matches the names of keys.
package keyname

import (
	"strconv"
	"strings"
	"sync"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

var tags = sync.OnceValue(func() *[cluster.SlotCount]string {
	var tags [cluster.SlotCount]string
	for n, found := 0, 0; found < len(tags); n++ {
		tag := strconv.Itoa(n)
		if slot := cluster.KeySlot(tag); tags[slot] == "" {
			tags[slot], found = tag, found+1
		}
	}
	return &tags
})

// InSlot returns a name with a hash tag for the slot.
func InSlot(slot cluster.Slot, suffix string) string { return "{" + tags()[slot] + "}" + suffix }

// Token follows the hash tag in the name of the key that rcm keeps in a slot while it copies that slot.
const Token = "rcm:move"

// IsToken reports whether a key is such a token.
func IsToken(key string) bool {
	return strings.HasSuffix(key, "}"+Token) && key == InSlot(cluster.KeySlot(key), Token)
}

// InAny returns a key in one of the slots, which must not be empty. Unlike [InSlot], it builds no table of tags.
func InAny(slots cluster.SlotSet, suffix string) string {
	for i := 0; ; i++ {
		if tag := strconv.Itoa(i); slots.Has(cluster.KeySlot(tag)) {
			return "{" + tag + "}" + suffix
		}
	}
}

// Match reports whether a name matches a pattern, byte by byte, as in SCAN.
func Match(pattern string, name []byte) bool {
	if len(name) == 0 { // on servers, only "*" matches the empty name; not even "**" does
		return pattern == "*"
	}
	p, n := 0, 0
	afterStar, skipped := -1, 0
	for n < len(name) {
		if p < len(pattern) && pattern[p] == '*' {
			p++
			afterStar, skipped = p, n
		} else if length, ok := matchByte(pattern[p:], name[n]); ok {
			p, n = p+length, n+1
		} else if afterStar >= 0 { // the last star takes one more byte
			skipped++
			p, n = afterStar, skipped
		} else {
			return false
		}
	}
	for p < len(pattern) && pattern[p] == '*' {
		p++
	}
	return p == len(pattern)
}

func matchByte(pattern string, c byte) (length int, ok bool) {
	switch {
	case pattern == "":
		return 0, false
	case pattern[0] == '?':
		return 1, true
	case pattern[0] == '[':
		return matchClass(pattern, c)
	case pattern[0] == '\\' && len(pattern) > 1:
		return 2, pattern[1] == c
	}
	return 1, pattern[0] == c
}

// matchClass matches a class such as [a-z]. One without a closing bracket runs to the end of the pattern.
func matchClass(pattern string, c byte) (length int, ok bool) {
	i, negated := 1, len(pattern) > 1 && pattern[1] == '^'
	if negated {
		i++
	}
	for i < len(pattern) && pattern[i] != ']' {
		switch rest := pattern[i:]; {
		case rest[0] == '\\' && len(rest) > 1:
			ok, i = ok || rest[1] == c, i+2
		case len(rest) > 2 && rest[1] == '-':
			// Servers on x86 compare signed bytes, which matters only for a range that spans 0x80.
			from, to := int8(rest[0]), int8(rest[2])
			ok, i = ok || min(from, to) <= int8(c) && int8(c) <= max(from, to), i+3
		default:
			ok, i = ok || rest[0] == c, i+1
		}
	}
	return min(i+1, len(pattern)), ok != negated
}
