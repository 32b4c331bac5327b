package transfer

import (
	"bytes"
	"cmp"
	"context"
	"slices"

	"github.com/rcm-cli/rcm/internal/transfer/rdb"
	"github.com/rcm-cli/rcm/internal/transfer/wire"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// What a server says of a dump that is newer than it is, and of one that it
// cannot read.
const (
	refusedVersion = "payload version"
	refusedFormat  = "Bad data format"
)

// exchange sends one pipeline to each master at once, and then reads them all.
func (w *worker) exchange(ctx context.Context, items []*item, send, receive func(*wire.Conn, *item)) error {
	for _, it := range items {
		conn, err := w.link(ctx, it.master)
		if err != nil {
			return err
		}
		send(conn, it)
	}
	for _, conn := range w.links {
		conn.Flush()
	}
	for _, it := range items {
		receive(w.links[it.master], it)
	}
	for _, conn := range w.links {
		if err := conn.Err(); err != nil {
			return err
		}
	}
	return nil
}

// cost is more than the memory that the value will take on the target.
func (it *item) cost() int64 {
	const worstExpansion = 16 // of a dump whose size in memory is not known
	usage := it.size
	if it.form != plain {
		usage = it.size + cmp.Or(it.usage, worstExpansion*it.size)
	}
	usage += int64(len(it.key))
	return usage + usage/4 + keyOverhead
}

// store writes the batch. Whatever is not plainly accepted stays undecided.
func (w *worker) store(ctx context.Context) error {
	needs := map[*master]int64{}
	for _, it := range w.choose((*item).inBatch) {
		needs[it.master] += it.cost()
	}
	for m, need := range needs {
		if err := m.reserve(ctx, need); err != nil {
			return err
		}
		defer m.release(need)
	}

	now, restamped := w.now(), w.restamp
	items := w.choose(func(it *item) bool {
		if !it.inBatch() || it.outcome != undecided {
			return false
		}
		if _, live := it.timeLeft(now); !live {
			it.outcome = expired
		}
		return it.outcome == undecided
	})
	send := func(conn *wire.Conn, it *item) {
		ttl, _ := it.timeLeft(now)
		if it.form == plain {
			w.sendSet(conn, it, ttl)
		} else {
			w.sendRestore(conn, it, ttl)
		}
	}
	err := w.exchange(ctx, items, send, func(conn *wire.Conn, it *item) {
		switch head := conn.Next("RESTORE"); {
		case head.Kind == wire.Status:
			it.outcome = copied
		case head.Kind == wire.Null || cluster.Refused(head.Err, "BUSYKEY"):
			it.exists = true
		case it.form == dumped:
			it.refused = w.refusesDump(head.Err, restamped)
		}
	})
	// Even a batch that broke off has written some keys.
	for _, it := range items {
		if it.outcome == copied {
			err = cmp.Or(err, w.note(it))
		}
	}
	return err
}

// note records that this run has written a key.
func (w *worker) note(it *item) error {
	if w.Options.Existing == Replace {
		return nil // nobody will ask
	}
	return w.written.add(w.db.To, it.key)
}

// refusesDump reports whether a reply to RESTORE leaves no hope for the dump.
// After the first refusal of a version, dumps are offered under an older one.
func (w *worker) refusesDump(err error, restamped bool) bool {
	if cluster.Refused(err, refusedVersion) {
		w.restamp = true
		return restamped
	}
	return cluster.Unavailable(err) || cluster.Refused(err, refusedFormat)
}

func (w *worker) sendSet(conn *wire.Conn, it *item, ttl int64) {
	onlyNew := w.Options.Existing != Replace
	conn.Begin(1+count(onlyNew)+2*count(ttl > 0), "SET", it.key)
	conn.Bytes(it.value)
	if onlyNew {
		conn.Text("NX")
	}
	if ttl > 0 {
		conn.Text("PX")
		conn.Int(ttl)
	}
}

func (w *worker) sendRestore(conn *wire.Conn, it *item, ttl int64) {
	replace := w.Options.Existing == Replace
	conn.Begin(2+count(replace), "RESTORE", it.key)
	conn.Int(ttl)
	if body := it.body(); w.restamp && len(body) > 0 && rdb.Portable(body[0]) {
		var sum rdb.Checksum
		_, _ = sum.Write(body)
		footer := sum.OldestFooter()
		conn.Bytes(body, footer[:])
	} else {
		conn.Bytes(it.value)
	}
	if replace {
		conn.Text("REPLACE")
	}
}

func count(present bool) int {
	if present {
		return 1
	}
	return 0
}

// body returns the value without what differs between servers that agree on it.
func (it *item) body() []byte {
	if it.form == dumped {
		return it.value[:max(0, len(it.value)-rdb.FooterSize)]
	}
	return it.value
}

func (it *item) readCommand() string {
	if it.form == dumped {
		return "DUMP"
	}
	return "GET"
}

// compare reads keys back from the target. Equal bytes prove equal content, but
// different ones prove nothing, so those items are left to be settled.
func (w *worker) compare(ctx context.Context) error {
	verify := w.verifying || w.Options.Verify && w.Options.Move
	items := w.choose(func(it *item) bool {
		return it.inBatch() && (it.exists || w.verifying && it.outcome == undecided || verify && it.outcome == copied)
	})
	send := func(conn *wire.Conn, it *item) {
		conn.Send(it.readCommand(), it.key)
		conn.Send("PTTL", it.key)
	}
	return w.exchange(ctx, items, send, func(conn *wire.Conn, it *item) {
		same := false
		if head := conn.Next("GET"); head.Kind == wire.Bulk && head.N == it.size {
			w.scratch = slices.Grow(w.scratch[:0], len(it.value))[:len(it.value)]
			conn.Fill(w.scratch)
			same = bytes.HasPrefix(w.scratch, it.body())
		} else if head.Kind == wire.Bulk {
			conn.Skip(head.N)
		}
		if ttl := conn.Next("PTTL"); same && ttl.Err == nil && sameExpiry(it.ttl, ttl.N) {
			it.outcome, it.verified = cmp.Or(it.outcome, present), verify
		}
	})
}

// sameExpiry compares two answers of PTTL. They are taken at different times,
// and a copy's is shifted by as long as it was under way.
func sameExpiry(a, b int64) bool {
	const tolerance = 60_000
	if a < 0 || b < 0 {
		return a == b
	}
	return max(a-b, b-a) <= tolerance
}
