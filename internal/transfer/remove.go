package transfer

import (
	"context"
	"crypto/sha1" //nolint:gosec // It is how servers name a script.
	"fmt"
	"maps"
	"slices"

	"github.com/rcm-cli/rcm/internal/server/wire"
	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// unlinkUnchanged deletes each key that still has the value that was copied,
// and that will not live longer than its copy.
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

// awaitReplicas waits until the replicas of the batch's masters have what those have.
func (w *worker) awaitReplicas(ctx context.Context) error {
	masters := map[*master]bool{}
	for _, it := range w.selectItems(w.isRemovable) {
		masters[it.master] = true
	}
	return each.Do(slices.Collect(maps.Keys(masters)), func(m *master) error { return w.admitDeletion(ctx, m) })
}

func (w *worker) isRemovable(it *item) bool {
	return w.Options.Move && it.onTarget() && it.verified == w.Options.Verify
}

// confirmStored leaves a key to copySingly unless its master shows it. A server answers OK even
// if it drops the value at once, and one that has restarted has replicas that are as empty.
func (w *worker) confirmStored(ctx context.Context) error {
	send := func(conn *wire.Conn, it *item) { conn.Send("PTTL", it.key) }
	return w.pipelineToMasters(ctx, w.selectItems(w.isRemovable), send, func(conn *wire.Conn, it *item) {
		if ttl := conn.Next("PTTL"); ttl.Err != nil || !sameExpiry(it.ttl, ttl.N) {
			it.outcome, it.verified = undecided, false
		}
	})
}

// confirmOneStored is awaitReplicas and confirmStored for a single key.
func (w *worker) confirmOneStored(ctx context.Context, it *item) error {
	var ttl cluster.Reply
	err := w.target.followRedirects(ctx, it.key, func(m *master, isAsking bool) error {
		if err := w.admitDeletion(ctx, m); err != nil {
			return err
		}
		run := m.conn.Database(w.db.To).Pipeline
		if isAsking {
			run = asking(m.conn.Database(w.db.To))
		}
		ttl = run(ctx, cluster.Command{"PTTL", it.key})[0]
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

// remove deletes the batch's confirmed keys from the source. It leaves a key that has changed
// to copySingly, and all keys if scripts are denied.
func (w *worker) remove(context.Context) error {
	if !w.Options.Move {
		return nil
	}
	items := w.selectItems(w.isRemovable)
	for _, it := range items {
		if err := w.recordMoving(it); err != nil {
			return err
		}
	}
	keysPerCall := 100
	if w.clustered {
		keysPerCall = 1
	}
	script := fmt.Sprintf("%x", sha1.Sum([]byte(unlinkUnchanged))) //nolint:gosec // See the import.
	w.source.Send("SCRIPT", "LOAD", unlinkUnchanged)
	for call := range slices.Chunk(items, keysPerCall) {
		w.source.Begin(1+4*len(call), "EVALSHA", script)
		w.source.Int(int64(len(call)))
		for _, it := range call {
			w.source.Text(it.key)
		}
		for _, it := range call {
			w.source.Text(it.readCommand())
			w.source.Bytes(it.value)
			w.source.Int(it.ttl)
		}
	}
	w.source.Outcome("SCRIPT LOAD")
	for call := range slices.Chunk(items, keysPerCall) {
		if w.source.Next("EVALSHA").Kind == wire.Array {
			for _, it := range call {
				it.deleted = w.source.Next("EVALSHA").N == 1
				w.ownChanges.Add(int64(oneIf(it.deleted)))
			}
		}
	}
	return w.source.Err()
}
