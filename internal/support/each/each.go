// Package each runs a function for many items at once.
package each

import (
	"cmp"

	"golang.org/x/sync/errgroup"
)

// limit keeps a process within 1024 open files when each call opens a connection.
const limit = 256

// Collect calls ask for all items at once, up to a limit, and returns the answers in the order of the items.
func Collect[Item, Answer any](items []Item, ask func(Item) Answer) []Answer {
	answers := make([]Answer, len(items))
	run(len(items), func(i int) { answers[i] = ask(items[i]) })
	return answers
}

// Do acts on all items, even if some fail, and returns the error of the first item that has one.
func Do[Item any](items []Item, act func(Item) error) error {
	return cmp.Or(Collect(items, act)...)
}

// Map is [Do] for a function with a result. The results are in the order of the items.
func Map[Item, Result any](items []Item, ask func(Item) (Result, error)) ([]Result, error) {
	results, errs := make([]Result, len(items)), make([]error, len(items))
	run(len(items), func(i int) { results[i], errs[i] = ask(items[i]) })
	return results, cmp.Or(errs...)
}

func run(count int, call func(i int)) {
	var group errgroup.Group
	group.SetLimit(limit)
	for i := range count {
		group.Go(func() error {
			call(i)
			return nil
		})
	}
	_ = group.Wait() // no call returns an error
}
