// Package slottag names keys that fall into a chosen slot.
package slottag

import (
	"strconv"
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

// Key returns a name with a hash tag for the slot.
func Key(slot cluster.Slot, suffix string) string { return "{" + tags()[slot] + "}" + suffix }

// KeyInAny returns a key in one of the slots, of which there must be some. Unlike
// [Key], it need not find a tag for every slot first.
func KeyInAny(slots cluster.SlotSet, suffix string) string {
	for i := 0; ; i++ {
		if tag := strconv.Itoa(i); slots.Has(cluster.KeySlot(tag)) {
			return "{" + tag + "}" + suffix
		}
	}
}
