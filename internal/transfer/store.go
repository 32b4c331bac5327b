package transfer

import (
	"bytes"
	"cmp"
	"context"
	"slices"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/rdb"
	"github.com/rcm-cli/rcm/internal/server/wire"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// pipelineToMasters sends one pipeline to each master at once, and then reads them all.
func (w *worker) pipelineToMasters(ctx context.Context, items []*item, send, receive func(*wire.Conn, *item)) error {
	for _, it := range items {
		conn, err := w.masterConn(ctx, it.master)
		if err != nil {
			return err
		}
		send(conn, it)
	}
	for _, conn := range w.masterConns {
		conn.Flush()
	}
	for _, it := range items {
		receive(w.masterConns[masterDatabase{it.master, w.db.To}], it)
	}
	for _, conn := range w.masterConns {
		if err := conn.Err(); err != nil {
			return err
		}
	}
	return nil
}

// cost is an upper bound on the memory that the value will take on the target.
func (it *item) cost() int64 {
	const worstExpansion = 16 // of a dump whose size in memory is not known
	usage := it.size
	if it.form != plain {
		usage = it.size + cmp.Or(it.usage, worstExpansion*it.size)
	}
	usage += int64(len(it.key))
	return usage + usage/4 + keyOverhead
}

// store writes the batch. A key that the target does not answer with OK stays undecided.
func (w *worker) store(ctx context.Context) error {
	needs := map[*master]int64{}
	for _, it := range w.selectItems((*item).inBatch) {
		needs[it.master] += it.cost()
	}
	for m, need := range needs {
		if err := m.reserve(ctx, need); err != nil {
			return err
		}
		defer m.release(need)
	}

	now, sentOldVersion := w.now(), w.oldVersion
	items := w.selectItems(func(it *item) bool {
		if !it.inBatch() || it.outcome != undecided {
			return false
		}
		if _, live := it.expiry(now); !live {
			it.outcome = expired
		}
		return it.outcome == undecided
	})
	send := func(conn *wire.Conn, it *item) {
		ttl, _ := it.expiry(now)
		if it.form == plain {
			w.sendSet(conn, it, ttl)
		} else {
			w.sendRestore(conn, it, ttl)
		}
	}
	err := w.pipelineToMasters(ctx, items, send, func(conn *wire.Conn, it *item) {
		switch head := conn.Next("RESTORE"); {
		case head.Kind == wire.Status:
			it.outcome = copied
		case head.Kind == wire.Null || compat.Is(head.Err, compat.KeyExists):
			it.exists = true
		case it.form == dumped:
			it.refused = w.refusesDump(head.Err, sentOldVersion)
		}
	})
	// Even a batch that broke off has written some keys.
	for _, it := range items {
		if it.outcome == copied {
			err = cmp.Or(err, w.recordWritten(it))
		}
	}
	return err
}

// recordWritten records that this run has written a key.
func (w *worker) recordWritten(it *item) error {
	if w.Options.Existing == Replace {
		return nil // only the check for conflicts reads the set
	}
	return w.written.add(w.db.To, it.key)
}

// refusesDump reports whether a reply to RESTORE means that retrying the dump is useless.
// After the first refusal of a version, dumps are sent under the oldest one.
func (w *worker) refusesDump(err error, sentOldVersion bool) bool {
	if compat.Is(err, compat.DumpTooNew) {
		w.oldVersion = true
		return sentOldVersion
	}
	return cluster.Unavailable(err) || compat.Is(err, compat.DumpUnreadable)
}

func (w *worker) sendSet(conn *wire.Conn, it *item, ttl expiry) {
	onlyNew := w.Options.Existing != Replace
	conn.Begin(1+oneIf(onlyNew)+2*oneIf(ttl.ms > 0), "SET", it.key)
	conn.Bytes(it.value)
	if onlyNew {
		conn.Text("NX")
	}
	switch {
	case ttl.absolute: // a server that lacks the option refuses it, and then gets a dump
		conn.Text("PXAT")
		conn.Int(ttl.ms)
	case ttl.ms > 0:
		conn.Text("PX")
		conn.Int(ttl.ms)
	}
}

// beginRestore sends RESTORE up to its payload, and returns the words that must follow that.
func beginRestore(conn *wire.Conn, key string, ttl expiry, replace bool) (options []string) {
	if replace {
		options = append(options, "REPLACE")
	}
	if ttl.absolute {
		options = append(options, "ABSTTL")
	}
	conn.Begin(2+len(options), "RESTORE", key)
	conn.Int(ttl.ms)
	return options
}

func (w *worker) sendRestore(conn *wire.Conn, it *item, ttl expiry) {
	options := beginRestore(conn, it.key, ttl, w.Options.Existing == Replace)
	if body := it.body(); w.oldVersion && len(body) > 0 && rdb.Portable(body[0]) {
		var sum rdb.Checksum
		_, _ = sum.Write(body)
		footer := sum.OldestFooter()
		conn.Bytes(body, footer[:])
	} else {
		conn.Bytes(it.value)
	}
	for _, option := range options {
		conn.Text(option)
	}
}

func oneIf(present bool) int {
	if present {
		return 1
	}
	return 0
}

// body returns the value without a dump's footer, which differs between server versions.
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

// compare reads keys back from the target. Equal bytes prove equal content. Different bytes
// may only be a different encoding, so those items are left to copySingly.
func (w *worker) compare(ctx context.Context) error {
	verify := w.verifying || w.Options.Verify && w.Options.Move
	items := w.selectItems(func(it *item) bool {
		return it.inBatch() && (it.exists || w.verifying && it.outcome == undecided || verify && it.outcome == copied)
	})
	send := func(conn *wire.Conn, it *item) {
		conn.Send(it.readCommand(), it.key)
		conn.Send("PTTL", it.key)
	}
	return w.pipelineToMasters(ctx, items, send, func(conn *wire.Conn, it *item) {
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
