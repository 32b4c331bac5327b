// Package list has the loops over a slice that package slices lacks. Those named AtOnce are
// concurrent. The others return nil rather than an empty slice, like a loop that appends.
package list

import (
	"cmp"
	"slices"

	"golang.org/x/sync/errgroup"
)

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
	if i := slices.IndexFunc(items, passes); i >= 0 {
		return items[i], true
	}
	return none, false
}

// FlatMap converts each item to a slice, and joins those.
func FlatMap[From, To any](items []From, convert func(From) []To) (joined []To) {
	for _, item := range items {
		joined = append(joined, convert(item)...)
	}
	return joined
}

// Split separates the items that pass from the others.
func Split[Item any](items []Item, passes func(Item) bool) (passing, others []Item) {
	for _, item := range items {
		if passes(item) {
			passing = append(passing, item)
		} else {
			others = append(others, item)
		}
	}
	return passing, others
}

// Every reports whether all items pass. It stops at the first that does not.
func Every[Item any](items []Item, passes func(Item) bool) bool {
	return !slices.ContainsFunc(items, func(item Item) bool { return !passes(item) })
}

// Try acts on the items in turn, and stops at the first error.
func Try[Item any](items []Item, act func(Item) error) error {
	for _, item := range items {
		if err := act(item); err != nil {
			return err
		}
	}
	return nil
}

// Union joins a set of each item, such as its slots.
func Union[Item any, Set interface{ Union(Set) Set }](items []Item, setOf func(Item) Set) (union Set) {
	for _, item := range items {
		union = union.Union(setOf(item))
	}
	return union
}

// Distinct drops the items that repeat an earlier one. It is for short lists.
func Distinct[Item comparable](items []Item) (distinct []Item) {
	for _, item := range items {
		if !slices.Contains(distinct, item) {
			distinct = append(distinct, item)
		}
	}
	return distinct
}

// GroupBy keeps the order of the items, and of the groups' first items.
func GroupBy[Item any, Key comparable](items []Item, key func(Item) Key) (groups [][]Item) {
	index := map[Key]int{}
	for _, item := range items {
		i, seen := index[key(item)]
		if !seen {
			i, index[key(item)], groups = len(groups), len(groups), append(groups, nil)
		}
		groups[i] = append(groups[i], item)
	}
	return groups
}

// OneIf turns a condition into a figure, to add up or to sort by.
func OneIf(condition bool) int {
	if condition {
		return 1
	}
	return 0
}

// maxAtOnce keeps a process within 1024 open files when each call opens a connection.
const maxAtOnce = 256

// CollectAtOnce calls ask for all items, up to a limit, and returns the answers in the order of the items.
func CollectAtOnce[Item, Answer any](items []Item, ask func(Item) Answer) []Answer {
	answers := make([]Answer, len(items))
	atOnce(len(items), func(i int) { answers[i] = ask(items[i]) })
	return answers
}

// DoAtOnce acts on all items, even if some fail, and returns the error of the first item that has one.
func DoAtOnce[Item any](items []Item, act func(Item) error) error {
	return cmp.Or(CollectAtOnce(items, act)...)
}

// MapAtOnce is [DoAtOnce] for a function with a result. The results are in the order of the items.
func MapAtOnce[Item, Result any](items []Item, ask func(Item) (Result, error)) ([]Result, error) {
	results, errs := make([]Result, len(items)), make([]error, len(items))
	atOnce(len(items), func(i int) { results[i], errs[i] = ask(items[i]) })
	return results, cmp.Or(errs...)
}

func atOnce(count int, call func(i int)) {
	var group errgroup.Group
	group.SetLimit(maxAtOnce)
	for i := range count {
		group.Go(func() error {
			call(i)
			return nil
		})
	}
	_ = group.Wait() // no call returns an error
}
