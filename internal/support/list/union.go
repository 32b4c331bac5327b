package list

// Union joins a set of each item, such as its slots.
func Union[Item any, Set interface{ Union(Set) Set }](items []Item, setOf func(Item) Set) (union Set) {
	for _, item := range items {
		union = union.Union(setOf(item))
	}
	return union
}
