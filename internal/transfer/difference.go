package transfer

import (
	"context"
	"errors"
	"slices"
	"sync"
)

// Difference is a key that is not the same on both sides.
type Difference struct {
	Problem
	Stream  bool
	Surplus bool // only the target has it
	Missing bool // only the source has it
	// Volatile means that it differs only in what can change on the source without a report.
	Volatile bool
	Unproven bool // it may be equal, but cannot be compared
}

var (
	errTooManyKeys = errors.New("too many keys to compare")
	errFound       = errors.New("found a difference")
)

// FirstDifference compares the keys of a scan, up to a number, and repairs nothing.
func (m *Mirror) FirstDifference(ctx context.Context, scan Scan, most int64, counts func(Difference) bool) (equal int64, found *Difference, err error) {
	copier, seen := m.NewCopier(ctx), int64(0)
	defer copier.Close()
	var mu sync.Mutex
	err = scan(ctx, func(_ context.Context, keys []string) error {
		mu.Lock()
		defer mu.Unlock()
		if seen += int64(len(keys)); seen > most {
			return errTooManyKeys
		}
		n, differences, err := copier.Compare(ctx, keys)
		equal += n
		if i := slices.IndexFunc(differences, counts); i >= 0 {
			found = &differences[i]
			return errFound
		}
		return err
	})
	if found != nil {
		err = nil
	}
	return equal, found, err
}
