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
