package phrase_test

import (
	"testing"

	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestLongSlotListsAreShortened(t *testing.T) {
	for want, slots := range map[string]cluster.SlotSet{
		"slot 5":                 cluster.SlotsOf(5),
		"16,384 slots (0-16383)": cluster.AllSlots(),
		"4 slots (0-1,4,6)":      cluster.SlotsOf(0, 1, 4, 6),
		"4 slots (0,2,+2 more)":  cluster.SlotsOf(0, 2, 4, 6),
	} {
		if got := phrase.Slots(slots); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
