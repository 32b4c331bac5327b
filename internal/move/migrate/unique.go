package migrate

import (
	"context"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// SaveUnique writes to the rescue file each key of the slots that a holder has, and
// that the keeper lacks or has with another value. The keeper may be nil. It changes
// no key, and returns how many it saved.
func (s *Session) SaveUnique(ctx context.Context, holder Reader, keeper *Reader, slots cluster.SlotSet) (saved int, err error) {
	err = holder.forEachBatch(ctx, slots, func(database int, keys []string) error {
		copies, err := uniqueCopies(ctx, holder.database(database), keeper, database, keys)
		if err != nil {
			return err
		}
		saved += len(copies)
		return s.save("keys that a node was about to drop, and that had no other copy,", copies)
	})
	return saved, err
}

func uniqueCopies(ctx context.Context, holder Reader, keeper *Reader, database int, keys []string) (copies []rescued, err error) {
	ours, theirs := holder.dump(ctx, keys), make(cluster.Replies, len(keys))
	if keeper != nil {
		keeper = new(keeper.database(database))
		theirs = keeper.dump(ctx, keys)
	}
	for i, key := range keys {
		switch {
		case ours[i].IsNil() || isElsewhere(ours[i].Err): // it has expired
		case ours[i].Err != nil:
			return nil, ours[i].Err
		case theirs[i].Err != nil && !cluster.Refused(theirs[i].Err):
			return nil, theirs[i].Err
		case theirs[i].Text() == "" || !samePayload(ours[i].Text(), theirs[i].Text()) && !sameValue(ctx, holder, *keeper, key):
			copies = append(copies, rescued{holder.conn.Address(), database, key, ours[i].Text()})
		}
	}
	return copies, nil
}

// sameValue compares by content, since the order of a set or a hash in a DUMP differs on every server.
func sameValue(ctx context.Context, a, b Reader, key string) bool {
	ours, ourErr := a.fingerprint(ctx, key)
	theirs, theirErr := b.fingerprint(ctx, key)
	return ourErr == nil && theirErr == nil && ours == theirs
}
