package list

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
