package copier

import (
	"bytes"
	"cmp"
	"context"
	"slices"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/rdb"
	"github.com/rcm-cli/rcm/internal/server/wire"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/transfer/target"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// store writes the values in the arena. A key that the target does not answer with OK stays undecided.
func (c *Copier) store(ctx context.Context) error {
	needs := map[*target.Master]int64{}
	for _, it := range c.selectItems((*Item).inArena) {
		needs[it.Master] += it.memory()
	}
	for m, need := range needs {
		if err := m.Reserve(ctx, need); err != nil {
			return err
		}
		defer m.Release(need)
	}

	now, sentOldVersion := c.now(), c.oldVersion
	items := c.selectItems(func(it *Item) bool {
		if !it.inArena() || it.Outcome != undecided {
			return false
		}
		if _, live := it.expiry(now); !live {
			it.Outcome = Gone
		}
		return it.Outcome == undecided
	})
	send := func(conn *wire.Conn, it *Item) {
		if ttl, _ := it.expiry(now); it.form == plain {
			c.sendSet(conn, it, ttl)
		} else {
			sendRestore(conn, it.Key, ttl, c.options.Replace, func() { c.sendDump(conn, it) })
		}
	}
	err := c.pipeline(ctx, items, send, func(conn *wire.Conn, it *Item) {
		switch head := conn.Next("RESTORE"); {
		case head.Kind == wire.Status:
			it.Outcome = Copied
		case head.Kind == wire.Null || compat.Is(head.Err, compat.KeyExists):
			it.exists = true
		case it.form == dumped:
			it.refused = c.refusesDump(head.Err, sentOldVersion)
		}
	})
	// Even a batch that broke off has written some keys.
	for _, it := range items {
		if it.Outcome == Copied {
			err = cmp.Or(err, c.recordWritten(it))
		}
	}
	return err
}

// recordWritten notes that this job has written a key, so that the key is no conflict later.
func (c *Copier) recordWritten(it *Item) error {
	if c.options.Replace {
		return nil
	}
	return c.written.add(c.db.To, it.Key)
}

// refusesDump reports whether a reply to RESTORE means that retrying the dump is useless.
// After the first refusal of a version, dumps are sent under the oldest one.
func (c *Copier) refusesDump(err error, sentOldVersion bool) bool {
	if compat.Is(err, compat.DumpTooNew) {
		c.oldVersion = true
		return sentOldVersion
	}
	return cluster.Unavailable(err) || compat.Is(err, compat.DumpUnreadable)
}

func (c *Copier) sendSet(conn *wire.Conn, it *Item, ttl expiry) {
	conn.Begin(1+list.OneIf(!c.options.Replace)+2*list.OneIf(ttl.ms > 0), "SET", it.Key)
	conn.Bytes(it.value)
	if !c.options.Replace {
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

func sendRestore(conn *wire.Conn, key string, ttl expiry, replace bool, sendDump func()) {
	conn.Begin(2+list.OneIf(replace)+list.OneIf(ttl.absolute), "RESTORE", key)
	conn.Int(ttl.ms)
	sendDump()
	if replace {
		conn.Text("REPLACE")
	}
	if ttl.absolute {
		conn.Text("ABSTTL")
	}
}

func (c *Copier) sendDump(conn *wire.Conn, it *Item) {
	body := it.body()
	if !c.oldVersion || len(body) == 0 || !rdb.Portable(body[0]) {
		conn.Bytes(it.value)
		return
	}
	var sum rdb.Checksum
	_, _ = sum.Write(body)
	footer := sum.OldestFooter()
	conn.Bytes(body, footer[:])
}

// readBack compares the values in the arena with the target's. Equal bytes prove equal content.
// Different bytes may only be a different encoding, so those items are left to finishSingly.
func (c *Copier) readBack(ctx context.Context) error {
	verify := c.comparing || c.options.VerifyMove
	items := c.selectItems(func(it *Item) bool {
		return it.inArena() && (it.exists || c.comparing && it.Outcome == undecided || verify && it.Outcome == Copied)
	})
	send := func(conn *wire.Conn, it *Item) {
		conn.Send(it.readCommand(), it.Key)
		conn.Send("PTTL", it.Key)
	}
	return c.pipeline(ctx, items, send, func(conn *wire.Conn, it *Item) {
		same := false
		if head := conn.Next("GET"); head.Kind == wire.Bulk && head.N == it.Size {
			c.scratch = slices.Grow(c.scratch[:0], len(it.value))[:len(it.value)]
			conn.Fill(c.scratch)
			same = bytes.HasPrefix(c.scratch, it.body())
		} else if head.Kind == wire.Bulk {
			conn.Skip(head.N)
		}
		if ttl := conn.Next("PTTL"); same && ttl.Err == nil && sameExpiry(it.ttl, ttl.N) {
			it.Outcome, it.Verified = cmp.Or(it.Outcome, Present), verify
		}
	})
}

func (c *Copier) deleteSurplus(ctx context.Context) error {
	gone := c.selectItems(func(it *Item) bool {
		if it.Outcome != Gone && it.ttl >= 0 {
			c.sawTTL.Store(true)
		}
		return it.Outcome == Gone
	})
	if len(gone) == 0 {
		return nil
	}
	if err := c.server.ConfirmNoEviction(ctx); err != nil { // the source may have evicted them
		return err
	}
	// finishSingly found these missing, which was after the recheck that follows the batch's read.
	if slices.ContainsFunc(gone, func(it *Item) bool { return it.form == single }) {
		if err := c.server.Recheck(ctx); err != nil {
			return err
		}
	}
	return c.askTarget(ctx, "UNLINK", gone, func(it *Item, count int64) { it.Removed = count > 0 })
}

func (c *Copier) findSurplus(ctx context.Context) error {
	gone := c.selectItems(func(it *Item) bool { return it.Outcome == Gone })
	return c.askTarget(ctx, "PTTL", gone, func(it *Item, ttl int64) {
		if ttl != noSuchKey && !expiresSoon(ttl) {
			it.Problem = ErrSurplus
		}
	})
}

// askTarget runs a command that answers with a number on each key, and follows redirects.
func (c *Copier) askTarget(ctx context.Context, command string, items []*Item, answered func(*Item, int64)) error {
	var refused []*Item
	send := func(conn *wire.Conn, it *Item) { conn.Send(command, it.Key) }
	err := c.pipeline(ctx, items, send, func(conn *wire.Conn, it *Item) {
		if head := conn.Next(command); head.Err == nil {
			answered(it, head.N)
		} else {
			refused = append(refused, it)
		}
	})
	if err != nil {
		return err
	}
	return list.Try(refused, func(it *Item) error {
		reply := c.target.Run(ctx, c.db.To, it.Key, cluster.Command{command, it.Key})[0]
		if reply.Err == nil {
			answered(it, reply.Int())
		}
		return reply.Err
	})
}
