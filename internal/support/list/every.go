package list

import "slices"

// Every reports whether all items pass. It stops at the first that does not.
func Every[Item any](items []Item, passes func(Item) bool) bool {
	return !slices.ContainsFunc(items, func(item Item) bool { return !passes(item) })
}
