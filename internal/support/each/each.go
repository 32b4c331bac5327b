// Package each runs a function that can fail for many nodes, or other items.
package each

import (
	"cmp"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Do acts on all items at once, and returns the error of the first item that has one.
func Do[Item any](items []Item, act func(Item) error) error {
	return cmp.Or(cluster.AskAll(items, act)...)
}

// Map is [Do] for a function with a result. The results are in the order of the items.
func Map[Item, Result any](items []Item, ask func(Item) (Result, error)) ([]Result, error) {
	type answer struct {
		result Result
		err    error
	}
	var err error
	results := make([]Result, len(items))
	for i, a := range cluster.AskAll(items, func(item Item) answer {
		result, err := ask(item)
		return answer{result, err}
	}) {
		results[i], err = a.result, cmp.Or(err, a.err)
	}
	return results, err
}
