// Package keyname makes and matches the names of keys.
package keyname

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

// InSlot returns a name with a hash tag for the slot.
func InSlot(slot cluster.Slot, suffix string) string { return "{" + tags()[slot] + "}" + suffix }

// InAny returns a key in one of the slots, of which there must be some. Unlike
// [InSlot], it need not find a tag for every slot first.
func InAny(slots cluster.SlotSet, suffix string) string {
	for i := 0; ; i++ {
		if tag := strconv.Itoa(i); slots.Has(cluster.KeySlot(tag)) {
			return "{" + tag + "}" + suffix
		}
	}
}
