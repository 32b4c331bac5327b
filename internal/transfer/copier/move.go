package copier

import (
	"cmp"
	"context"
	"crypto/sha1" //nolint:gosec // It is how servers name a script.
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/content"
	"github.com/rcm-cli/rcm/internal/server/wire"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/transfer/target"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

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
		if ttl := conn.Next("PTTL"); ttl.Err != nil || !sameExpiry(it.ttl, ttl.N) {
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
		ttl = runner(m.Database(c.db.To), asking)(ctx, cluster.Command{"PTTL", it.Key})[0]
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
