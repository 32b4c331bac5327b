package list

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
