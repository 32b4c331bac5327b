package list

import "slices"

// Distinct drops the items that repeat an earlier one. It is for short lists.
func Distinct[Item comparable](items []Item) (distinct []Item) {
	for _, item := range items {
		if !slices.Contains(distinct, item) {
			distinct = append(distinct, item)
		}
	}
	return distinct
}
