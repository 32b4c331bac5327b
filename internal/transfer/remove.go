package transfer

import (
	"context"
	"crypto/sha1" //nolint:gosec // It is how servers name a script.
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/transfer/wire"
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

// remove deletes the batch's confirmed keys from the source. It leaves a key that has changed
// to copySingly, and all keys if scripts are denied.
func (w *worker) remove(context.Context) error {
	if !w.Options.Move {
		return nil
	}
	items := w.selectItems(func(it *item) bool { return it.onTarget() && it.verified == w.Options.Verify })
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
			}
		}
	}
	return w.source.Err()
}
