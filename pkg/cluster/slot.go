package cluster

import (
	"cmp"
	"fmt"
	"iter"
	"slices"
	"strconv"
	"strings"

	"github.com/rcm-cli/rcm/internal/support/list"
)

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

// SlotRange is the slots from First to Last, both included.
type SlotRange struct{ First, Last Slot }

// Len returns the number of slots in the range.
func (r SlotRange) Len() int { return int(r.Last) - int(r.First) + 1 }

// String returns "5-9", or "5" for a single slot.
func (r SlotRange) String() string {
	if r.First == r.Last {
		return strconv.Itoa(int(r.First))
	}
	return strconv.Itoa(int(r.First)) + "-" + strconv.Itoa(int(r.Last))
}

// SlotSet is an immutable set of slots. The zero value is empty. As text or JSON it reads "0-99,500".
type SlotSet struct {
	ranges []SlotRange // ascending; neighbours never touch
}

// AllSlots returns the set of every slot.
func AllSlots() SlotSet { return SlotsIn(SlotRange{0, SlotCount - 1}) }

// SlotsOf returns the set of the given slots.
func SlotsOf(slots ...Slot) SlotSet {
	return merged(list.Map(slots, func(slot Slot) SlotRange { return SlotRange{slot, slot} }))
}

// SlotsIn returns the set of the slots in the given ranges, which may overlap.
func SlotsIn(ranges ...SlotRange) SlotSet { return merged(slices.Clone(ranges)) }

// merged takes ownership of ranges.
func merged(ranges []SlotRange) SlotSet {
	slices.SortFunc(ranges, func(a, b SlotRange) int { return cmp.Compare(a.First, b.First) })
	kept := ranges[:0]
	for _, r := range ranges {
		r.Last = min(r.Last, SlotCount-1)
		switch last := len(kept) - 1; {
		case r.First > r.Last:
		case last >= 0 && r.First <= kept[last].Last+1:
			kept[last].Last = max(kept[last].Last, r.Last)
		default:
			kept = append(kept, r)
		}
	}
	if len(kept) == 0 {
		return SlotSet{}
	}
	return SlotSet{kept}
}

// ParseSlots reads a list such as "0-99,500". An empty text is the empty set.
func ParseSlots(text string) (SlotSet, error) {
	if strings.TrimSpace(text) == "" {
		return SlotSet{}, nil
	}
	var ranges []SlotRange
	for item := range strings.SplitSeq(text, ",") {
		r, err := parseSlotRange(strings.TrimSpace(item))
		if err != nil {
			return SlotSet{}, err
		}
		ranges = append(ranges, r)
	}
	return merged(ranges), nil
}

func parseSlotRange(text string) (SlotRange, error) {
	firstText, lastText, isRange := strings.Cut(text, "-")
	first, firstOK := parseSlot(firstText)
	last, lastOK := first, firstOK
	if isRange {
		last, lastOK = parseSlot(lastText)
	}
	switch {
	case !firstOK || !lastOK:
		return SlotRange{}, fmt.Errorf("%.40q is not a slot from 0 to %d, or a range of them such as 0-99", text, SlotCount-1)
	case first > last:
		return SlotRange{}, fmt.Errorf("slot range %.40q ends before it starts", text)
	}
	return SlotRange{first, last}, nil
}

func parseSlot(text string) (Slot, bool) {
	n, err := strconv.ParseUint(text, 10, 16)
	return Slot(n), err == nil && n < SlotCount
}

// Len returns the number of slots in the set.
func (s SlotSet) Len() int { return list.Sum(s.ranges, SlotRange.Len) }

// IsZero reports whether the set is empty.
func (s SlotSet) IsZero() bool { return len(s.ranges) == 0 }

// Has reports whether slot is in the set.
func (s SlotSet) Has(slot Slot) bool {
	i, _ := slices.BinarySearchFunc(s.ranges, slot, func(r SlotRange, slot Slot) int { return cmp.Compare(r.Last, slot) })
	return i < len(s.ranges) && s.ranges[i].First <= slot
}

// Equal reports whether both sets hold the same slots.
func (s SlotSet) Equal(other SlotSet) bool { return slices.Equal(s.ranges, other.ranges) }

// Ranges returns the set as the fewest ranges, in ascending order.
func (s SlotSet) Ranges() []SlotRange { return slices.Clone(s.ranges) }

// All yields the slots in ascending order.
func (s SlotSet) All() iter.Seq[Slot] {
	return func(yield func(Slot) bool) {
		for _, r := range s.ranges {
			for slot := r.First; slot <= r.Last; slot++ {
				if !yield(slot) {
					return
				}
			}
		}
	}
}

// Lowest returns the n lowest slots, or all of them if there are fewer.
func (s SlotSet) Lowest(n int) SlotSet {
	var ranges []SlotRange
	for _, r := range s.ranges {
		if n <= 0 {
			break
		}
		r.Last = r.First + Slot(min(n, r.Len())-1)
		ranges = append(ranges, r)
		n -= r.Len()
	}
	return SlotSet{ranges}
}

// Union returns the slots that are in either set.
func (s SlotSet) Union(other SlotSet) SlotSet { return merged(slices.Concat(s.ranges, other.ranges)) }

// Intersect returns the slots that are in both sets.
func (s SlotSet) Intersect(other SlotSet) SlotSet {
	var ranges []SlotRange
	for a, b := s.ranges, other.ranges; len(a) > 0 && len(b) > 0; {
		if first, last := max(a[0].First, b[0].First), min(a[0].Last, b[0].Last); first <= last {
			ranges = append(ranges, SlotRange{first, last})
		}
		if a[0].Last < b[0].Last {
			a = a[1:]
		} else {
			b = b[1:]
		}
	}
	return SlotSet{ranges}
}

// Minus returns the slots of s that are not in other.
func (s SlotSet) Minus(other SlotSet) SlotSet {
	gaps := make([]SlotRange, 0, len(other.ranges)+1)
	var next Slot
	for _, r := range other.ranges {
		if r.First > next {
			gaps = append(gaps, SlotRange{next, r.First - 1})
		}
		next = r.Last + 1
	}
	if next < SlotCount {
		gaps = append(gaps, SlotRange{next, SlotCount - 1})
	}
	return s.Intersect(SlotSet{gaps})
}

// String returns the form that [ParseSlots] reads.
func (s SlotSet) String() string { return strings.Join(list.Map(s.ranges, SlotRange.String), ",") }

// MarshalText implements [encoding.TextMarshaler].
func (s SlotSet) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (s *SlotSet) UnmarshalText(text []byte) (err error) {
	*s, err = ParseSlots(string(text))
	return err
}
