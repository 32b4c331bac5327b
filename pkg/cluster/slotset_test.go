package cluster_test

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func slots(t testing.TB, text string) cluster.SlotSet {
	t.Helper()
	set, err := cluster.ParseSlots(text)
	testbed.Must(t, err)
	return set
}

// slotModel is the obvious way to hold a set of slots.
type slotModel [cluster.SlotCount]bool

func drawSlotSet(t *rapid.T, label string) (cluster.SlotSet, *slotModel) {
	// Ends crowd at both limits, where ranges touch and overflow.
	end := rapid.OneOf(rapid.IntRange(0, 20), rapid.IntRange(cluster.SlotCount-20, cluster.SlotCount+1), rapid.IntRange(0, 1<<16-1))
	var model slotModel
	var ranges []cluster.SlotRange
	for range rapid.IntRange(0, 6).Draw(t, label) {
		first, last := end.Draw(t, "first"), end.Draw(t, "last")
		ranges = append(ranges, cluster.SlotRange{First: cluster.Slot(first), Last: cluster.Slot(last)})
		for slot := first; slot <= min(last, cluster.SlotCount-1); slot++ {
			model[slot] = true
		}
	}
	return cluster.SlotsIn(ranges...), &model
}

func expectSlots(t *rapid.T, name string, got cluster.SlotSet, has func(slot int) bool) {
	var want []cluster.Slot
	for slot := range cluster.SlotCount {
		if has(slot) {
			want = append(want, cluster.Slot(slot))
		}
	}
	if !slices.Equal(slices.Collect(got.All()), want) || got.Len() != len(want) || got.IsZero() != (want == nil) || !got.Equal(cluster.SlotsOf(want...)) {
		t.Fatalf("%s is %s, want %s", name, got, cluster.SlotsOf(want...))
	}
}

func TestSlotSetAgreesWithAnArrayOfBooleans(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		a, inA := drawSlotSet(t, "a")
		b, inB := drawSlotSet(t, "b")
		expectSlots(t, "the union", a.Union(b), func(slot int) bool { return inA[slot] || inB[slot] })
		expectSlots(t, "the intersection", a.Intersect(b), func(slot int) bool { return inA[slot] && inB[slot] })
		expectSlots(t, "the difference", a.Minus(b), func(slot int) bool { return inA[slot] && !inB[slot] })
		left := rapid.IntRange(-1, cluster.SlotCount+1).Draw(t, "lowest")
		expectSlots(t, "the lowest", a.Lowest(left), func(slot int) bool {
			if inA[slot] {
				left--
			}
			return inA[slot] && left >= 0
		})
		for slot, want := range inA {
			if a.Has(cluster.Slot(slot)) != want {
				t.Fatalf("%s has slot %d: %t", a, slot, !want)
			}
		}
	})
}

func TestSlotSetSurvivesJSON(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want, _ := drawSlotSet(t, "set")
		text, err := json.Marshal(want)
		var got cluster.SlotSet
		if err != nil || json.Unmarshal(text, &got) != nil || !got.Equal(want) {
			t.Fatalf("%s became %s and then %s: %v", want, text, got, err)
		}
	})
}

func TestParseSlots(t *testing.T) {
	for text, want := range map[string]string{" ": "", "7": "7", "5, 0-4 ,3": "0-5", "16383,007": "7,16383", "6,0,4,2": "0,2,4,6"} {
		if got := slots(t, text).String(); got != want {
			t.Errorf("%q is %q, want %q", text, got, want)
		}
	}
	for text := range strings.FieldsSeq("16384 -1 1- 5-4 1,,2 1, 1-2-3 0x10 +1 65537 all") {
		if got, err := cluster.ParseSlots(text); err == nil {
			t.Errorf("%q was read as %s", text, got)
		}
	}
}

func TestKeySlotAgreesWithTheServer(t *testing.T) {
	server := testbed.Start(t, testbed.Spec{})
	pieces := rapid.SliceOf(rapid.OneOf(rapid.SampledFrom([]byte("{}a\x00")), rapid.Byte()))
	rapid.Check(t, func(t *rapid.T) {
		key := string(pieces.Draw(t, "key"))
		if want, err := server.ClusterKeySlot(t.Context(), key).Result(); err != nil || int64(cluster.KeySlot(key)) != want {
			t.Fatalf("%q is in slot %d, but the server says %d, %v", key, cluster.KeySlot(key), want, err)
		}
	})
}
