package list

// Try acts on the items in turn, and stops at the first error.
func Try[Item any](items []Item, act func(Item) error) error {
	for _, item := range items {
		if err := act(item); err != nil {
			return err
		}
	}
	return nil
}
