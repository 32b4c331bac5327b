package health

import (
	"cmp"
	"slices"
)

// group is the items that have the same key.
type group[Item any, Key comparable] struct {
	key   Key
	items []Item
}

// groupBy returns the groups in the order of their first items.
func groupBy[Item any, Key comparable](items []Item, keyOf func(Item) Key) (groups []*group[Item, Key]) {
	byKey := map[Key]*group[Item, Key]{}
	for _, item := range items {
		key := keyOf(item)
		g := byKey[key]
		if g == nil {
			g = &group[Item, Key]{key: key}
			byKey[key], groups = g, append(groups, g)
		}
		g.items = append(g.items, item)
	}
	return groups
}

// largestFirst sorts groups by size. Groups of one size keep their order.
func largestFirst[Item any, Key comparable](groups []*group[Item, Key]) []*group[Item, Key] {
	slices.SortStableFunc(groups, func(a, b *group[Item, Key]) int { return cmp.Compare(len(b.items), len(a.items)) })
	return groups
}

// minority returns the items of every group but the first.
func minority[Item any, Key comparable](groups []*group[Item, Key]) (items []Item) {
	for _, g := range groups[min(1, len(groups)):] {
		items = append(items, g.items...)
	}
	return items
}
