package copier

import (
	"cmp"
	"context"
	"crypto/sha1" //nolint:gosec // It is how servers name a script.
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/content"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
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

// unlinkUnchanged deletes each key that still has the copied value, and will not outlive its copy.
const unlinkUnchanged = `local deleted = {}
for i, key in ipairs(KEYS) do
  local read, value, ttl = ARGV[3*i-2], ARGV[3*i-1], tonumber(ARGV[3*i])
  local left = redis.call('PTTL', key)
  deleted[i] = 0
  if left <= ttl and (left < 0) == (ttl < 0) and redis.pcall(read, key) == value then
    deleted[i] = redis.call('UNLINK', key)
  end
end
return deleted`

func (c *Copier) isDeletable(it *Item) bool {
	return it.OnTarget() && it.Verified == c.options.VerifyMove
}

// confirmStored waits for the replicas of the batch's masters, and then leaves a key to
// finishSingly unless its master shows it. A server answers OK even if it drops the value at once,
// and after a restart its replicas have caught up with an empty master.
func (c *Copier) confirmStored(ctx context.Context) error {
	items := c.selectItems(c.isDeletable)
	masters := list.Distinct(list.Map(items, func(it *Item) *target.Master { return it.Master }))
	if err := list.DoAtOnce(masters, func(m *target.Master) error { return c.target.AdmitDeletion(ctx, m) }); err != nil {
		return err
	}
	send := func(conn *wire.Conn, it *Item) { conn.Send("PTTL", it.Key) }
	return c.pipeline(ctx, items, send, func(conn *wire.Conn, it *Item) {
		if ttl := conn.Next("PTTL"); ttl.Err != nil || !c.sameExpiry(it.ttl, ttl.N) {
			it.Outcome, it.Verified = undecided, false
		}
	})
}

// deleteMoved deletes the batch's confirmed keys from the source. It leaves a key that has changed
// to finishSingly, and all keys if scripts are denied.
func (c *Copier) deleteMoved(context.Context) error {
	items := c.selectItems(c.isDeletable)
	if err := list.Try(items, c.recordMove); err != nil {
		return err
	}
	keysPerCall := 100
	if c.server.Clustered {
		keysPerCall = 1
	}
	script := fmt.Sprintf("%x", sha1.Sum([]byte(unlinkUnchanged))) //nolint:gosec // See the import.
	c.conn.Send("SCRIPT", "LOAD", unlinkUnchanged)
	for call := range slices.Chunk(items, keysPerCall) {
		c.conn.Begin(1+4*len(call), "EVALSHA", script)
		c.conn.Int(int64(len(call)))
		for _, it := range call {
			c.conn.Text(it.Key)
		}
		for _, it := range call {
			c.conn.Text(it.readCommand())
			c.conn.Bytes(it.value)
			c.conn.Int(it.ttl)
		}
	}
	c.conn.Outcome("SCRIPT LOAD")
	for call := range slices.Chunk(items, keysPerCall) {
		if c.conn.Next("EVALSHA").Kind == wire.Array {
			for _, it := range call {
				it.Deleted = c.conn.Next("EVALSHA").N == 1
				c.server.OwnChanges.Add(int64(list.OneIf(it.Deleted)))
			}
		}
	}
	return c.conn.Err()
}

// recordMove must come before the key is deleted from the source.
func (c *Copier) recordMove(it *Item) error {
	if !c.options.RecordMoves {
		return nil
	}
	return c.written.add(c.db.To, it.Key)
}

func (c *Copier) moveOne(ctx context.Context, it *Item) (err error) {
	var watching sourceConn
	if watching.Conn, err = c.open(ctx, link{source: c.server, db: c.db.From, watching: true}); err != nil {
		return err
	}
	if err := watching.watch(it.Key); err != nil {
		return err
	}
	if err := c.copyOne(ctx, it); err != nil || !it.OnTarget() || slices.ContainsFunc(it.Losses, content.Loss.Matters) {
		return err
	}
	if err := c.confirmOneStored(ctx, it); err != nil {
		return err
	}
	if c.options.VerifyMove {
		if err := c.compareContent(ctx, it); err != nil {
			return cmp.Or(watching.confirmUnchanged(), err) // errChanged, if the key has changed since WATCH
		}
		it.Verified = true
	}
	if err := c.recordMove(it); err != nil {
		return err
	}
	if err := watching.unlinkIfUnchanged(it.Key); err != nil {
		return err
	}
	it.Deleted = true
	c.server.OwnChanges.Add(int64(1 + list.OneIf(compat.CountsExecAsChange.In(c.from.Version))))
	return nil
}

// confirmOneStored is confirmStored for a key whose slot may be moving on the target.
func (c *Copier) confirmOneStored(ctx context.Context, it *Item) error {
	var ttl cluster.Reply
	err := c.target.Reach(ctx, it.Key, func(m *target.Master, asking bool) error {
		if err := c.target.AdmitDeletion(ctx, m); err != nil {
			return err
		}
		ttl = pipeline.Runner(m.Database(c.db.To), asking)(ctx, cluster.Command{"PTTL", it.Key})[0]
		return ttl.Err
	})
	switch {
	case err != nil || ttl.Int() != noSuchKey:
		return err
	case expiresSoon(it.ttl):
		return errGone
	}
	return errNotStored
}
