package rescue

import (
	"context"
	"slices"

	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// SaveUnique writes to the rescue file each key of the slots that a holder has, and
// that the keeper lacks or has with another value. The keeper may be nil. It changes
// no key, and returns how many it saved.
func (f *File) SaveUnique(ctx context.Context, holder Reader, keeper *Reader, slots cluster.SlotSet) (saved int, err error) {
	err = holder.forEachBatch(ctx, slots, func(database int, keys []string) error {
		copies, err := uniqueCopies(ctx, holder.database(database), keeper, database, keys)
		if err != nil {
			return err
		}
		saved += len(copies)
		return f.Save("keys that a node was about to drop, and that had no other copy,", copies)
	})
	return saved, err
}

func uniqueCopies(ctx context.Context, holder Reader, keeper *Reader, database int, keys []string) (copies []Copy, err error) {
	ours, theirs := holder.dump(ctx, keys), make(cluster.Replies, len(keys))
	if keeper != nil {
		keeper = new(keeper.database(database))
		theirs = keeper.dump(ctx, keys)
	}
	for i, key := range keys {
		switch {
		case ours[i].IsNil() || compat.Is(ours[i].Err, compat.Ask): // it has expired
		case ours[i].Err != nil:
			return nil, ours[i].Err
		case theirs[i].Err != nil && !cluster.Refused(theirs[i].Err):
			return nil, theirs[i].Err
		case theirs[i].Text() == "" || !SamePayload(ours[i].Text(), theirs[i].Text()) && !sameValue(ctx, holder, *keeper, key):
			copies = append(copies, Copy{holder.conn.Address(), database, key, ours[i].Text()})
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

// SamePayload compares two DUMPs without their footer, which holds the server's format version.
func SamePayload(a, b string) bool {
	const footer = 10
	return len(a) >= footer && len(a) == len(b) && a[:len(a)-footer] == b[:len(b)-footer]
}

// Evacuate moves every key of the slots from a node that is only importing them to the
// rescue file. A key is deleted once its copy is on disk.
func (f *File) Evacuate(ctx context.Context, holder endpoint.Endpoint, slots cluster.SlotSet) error {
	databases, err := holder.Databases(ctx)
	if err != nil {
		return err
	}
	batch := batchSize(holder.Node)
	for _, database := range databases {
		conn := holder.Conn.Database(database)
		for left := slices.Collect(slots.All()); len(left) > 0; {
			var keys []string
			for len(left) > 0 && len(keys) < batch {
				wanted := batch - len(keys)
				listing := conn.Do(ctx, slotstats.ListCommand(left[0], wanted)...)
				if listing.Err != nil {
					return listing.Err
				}
				if keys = append(keys, listing.Strings()...); len(listing.Strings()) < wanted {
					left = left[1:]
				}
			}
			if err := f.evacuateKeys(ctx, conn, database, keys); err != nil {
				return err
			}
		}
	}
	return nil
}

func (f *File) evacuateKeys(ctx context.Context, conn cluster.Conn, database int, keys []string) error {
	dumps := pipeline.Asking(ctx, conn, "DUMP", keys...)
	if err := dumps.Err(); err != nil {
		return err
	}
	var copies []Copy
	for i, dump := range dumps {
		if !dump.IsNil() { // or else it has expired
			copies = append(copies, Copy{conn.Address(), database, keys[i], dump.Text()})
		}
	}
	if err := f.Save("the keys that clients could not reach", copies); err != nil {
		return err
	}
	return pipeline.Asking(ctx, conn, "DEL", keys...).Err()
}
