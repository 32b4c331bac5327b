// Package list has the loops over a slice that package slices lacks. Like a loop that appends,
// each returns nil rather than an empty slice.
package list

// Map converts each item.
func Map[From, To any](items []From, convert func(From) To) []To {
	if len(items) == 0 {
		return nil
	}
	converted := make([]To, len(items))
	for i, item := range items {
		converted[i] = convert(item)
	}
	return converted
}

// Filter returns a new slice of the items that pass.
func Filter[Item any](items []Item, passes func(Item) bool) (kept []Item) {
	for _, item := range items {
		if passes(item) {
			kept = append(kept, item)
		}
	}
	return kept
}

// Sum adds up a figure of each item.
func Sum[Item any, Figure ~int | ~int64 | ~float64](items []Item, figure func(Item) Figure) (sum Figure) {
	for _, item := range items {
		sum += figure(item)
	}
	return sum
}

// Find returns the first item that passes, or the zero value.
func Find[Item any](items []Item, passes func(Item) bool) (none Item, found bool) {
	for _, item := range items {
		if passes(item) {
			return item, true
		}
	}
	return none, false
}
