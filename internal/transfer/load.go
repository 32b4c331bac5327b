package transfer

import (
	"cmp"
	"context"
	"slices"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/wire"
)

// load reads a batch into the worker's items, and returns the keys that did not fit in the
// arena.
//
// Strings come by one MGET, which costs both servers far less than DUMP and
// RESTORE do. Other values are dumped, once their size is known to be safe.
func (w *worker) load(ctx context.Context, keys []string) (postponed []string, err error) {
	if w.free, err = w.room.measure(ctx); err != nil {
		return nil, err
	}
	w.items, w.arena = w.items[:0], w.arena[:0]
	for _, key := range keys {
		w.items = append(w.items, item{key: key, master: w.target.owner(key)})
	}
	if w.free != ample {
		fitting := w.fitHeadroom()
		w.items, keys, postponed = w.items[:fitting], keys[:fitting], slices.Clone(keys[fitting:])
	}
	// A newer release may keep state for a string that only a dump has.
	if !w.clustered && !compat.Newer(w.from.Version) {
		err = w.loadStrings()
	}
	if err == nil {
		err = w.loadTTLsAndSizes()
	}
	if err == nil {
		err = w.loadDumps()
	}
	if err == nil && w.recheck != nil {
		err = w.recheck(ctx)
	}
	if err != nil {
		return nil, err
	}

	var bytes int64
	w.items = slices.DeleteFunc(w.items, func(it item) bool {
		bytes += int64(len(it.key)) + cmp.Or(it.size, it.usage)
		if it.form != unread || it.outcome != undecided {
			return false
		}
		postponed = append(postponed, it.key)
		return true
	})
	fitting := min(int64(w.batchBytes()), w.share()) * int64(len(keys)) / (bytes + 1)
	w.batchKeys = int(max(1, min(fitting, 4*int64(w.batchKeys), maxBatchKeys)))
	return postponed, nil
}

// fitHeadroom asks for the size of each value, and returns how many of the items fit into the
// worker's share. It leaves one that is larger than that to copySingly.
func (w *worker) fitHeadroom() (fitting int) {
	// An estimate goes by five elements. The exact size takes less time than a dump, and is needed only for one.
	for _, samples := range []string{"5", "0"} {
		items := w.selectItems(func(it *item) bool { return it.usage <= w.maxReply() })
		for _, it := range items {
			w.source.Send("MEMORY", "USAGE", it.key, "SAMPLES", samples)
		}
		for _, it := range items {
			head := w.source.Next("MEMORY USAGE") // any other error comes again
			if it.usage = head.N; compat.Barred(head.Err) {
				it.usage = w.share()
			}
		}
	}
	left := w.share()
	for i := range w.items {
		if it := &w.items[i]; it.usage > w.share() {
			it.form = single
		} else {
			left -= it.usage
		}
		fitting += oneIf(left >= 0)
	}
	return fitting
}

func (w *worker) loadStrings() error {
	items := w.selectItems(func(it *item) bool { return it.form == unread })
	if len(items) == 0 {
		return nil
	}
	w.source.Begin(len(items), "MGET")
	for _, it := range items {
		w.source.Text(it.key)
	}
	head := w.source.Next("MGET")
	if compat.Barred(head.Err) || compat.Is(head.Err, compat.CrossSlot) {
		return nil
	}
	if head.Err != nil {
		for _, it := range items {
			if err := w.putOff(it, head.Err); err != nil {
				return err
			}
		}
		return nil
	}
	for _, it := range items {
		if head := w.source.Next("MGET"); head.Kind == wire.Bulk {
			w.readValue(it, head.N, plain)
		}
	}
	return w.source.Err()
}

// readValue reads a value into the arena, or skips it if it does not fit.
func (w *worker) readValue(it *item, size int64, as form) {
	it.size = size
	switch start := len(w.arena); {
	case size > min(arenaBytes, w.target.maxArgument):
		it.form = single
		w.source.Skip(size)
	case size > int64(arenaBytes-start):
		w.source.Skip(size)
	default:
		w.arena = w.arena[:start+int(size)]
		it.form, it.value = as, w.arena[start:]
		w.source.Fill(it.value)
	}
}

// loadTTLsAndSizes reads the expiry of each string, and the size of each other value.
func (w *worker) loadTTLsAndSizes() error {
	items := w.selectItems(func(it *item) bool {
		if it.form == plain && w.permanent {
			it.ttl = noExpiry
			return false
		}
		return it.outcome == undecided && (it.form == plain || it.size == 0)
	})
	now := w.now()
	for _, it := range items {
		if it.form == plain {
			w.source.Send("PTTL", it.key)
			continue
		}
		if w.source.Send("MEMORY", "USAGE", it.key); w.mirroring {
			w.source.Send("TYPE", it.key)
		}
	}
	for _, it := range items {
		var err error
		if it.form == plain {
			err = w.readTTL(it, now)
		} else if it.usage = max(it.usage, w.source.Next("MEMORY USAGE").N); w.mirroring { // its size may be denied
			err = w.readType(it)
		}
		if err != nil {
			return err
		}
	}
	return w.source.Err()
}

func (w *worker) readTTL(it *item, askedAt int64) error {
	head := w.source.Next("PTTL")
	if it.ttl, it.readAt = head.N, askedAt; it.ttl == noSuchKey {
		it.outcome, it.problem = expired, nil
	}
	return w.putOff(it, head.Err)
}

func (w *worker) readType(it *item) error {
	head := w.source.Next("TYPE")
	if it.stream = string(head.Text) == "stream"; string(head.Text) == "none" {
		it.outcome = expired
	}
	return w.putOff(it, head.Err)
}

func (w *worker) loadDumps() error {
	room := int64(arenaBytes - len(w.arena))
	items := w.selectItems(func(it *item) bool {
		switch {
		case it.form != unread || it.size > 0 || it.outcome != undecided:
		case it.usage > arenaBytes:
			it.form = single
		case it.usage <= room:
			room -= it.usage
			return true
		}
		return false
	})
	now := w.now()
	for _, it := range items {
		w.source.Send("DUMP", it.key)
		w.source.Send("PTTL", it.key)
	}
	for _, it := range items {
		switch head := w.source.Next("DUMP"); {
		case head.Kind == wire.Bulk:
			w.readValue(it, head.N, dumped)
		case compat.Barred(head.Err):
			it.form, it.refused = single, true
		case head.Err != nil:
			if err := w.putOff(it, head.Err); err != nil {
				return err
			}
		default:
			it.outcome = expired
		}
		if err := w.readTTL(it, now); err != nil {
			return err
		}
	}
	return w.source.Err()
}
