package list

// FlatMap converts each item to a slice, and joins those.
func FlatMap[From, To any](items []From, convert func(From) []To) (joined []To) {
	for _, item := range items {
		joined = append(joined, convert(item)...)
	}
	return joined
}
