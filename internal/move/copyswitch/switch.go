package copyswitch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/rcm-cli/rcm/internal/move/arrival"
	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/move/setslot"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// switchScript deletes a window's keys on the source and marks its slots as migrating, in one step.
// The source then sends clients to the target for every key. In the other order, a key that a client
// deletes in between would come back; and a paused source crashes if a claim makes it delete keys.
//
// It runs only if no write can have been missed. It rehearses SETSLOT, since nothing is rolled
// back, and deletes a slot's token first, so that no slot has its token and only some of its keys.
// It returns the number of UNLINKs.
const switchScript = `redis.replicate_commands()
local target, move, now = ARGV[1], ARGV[2], redis.call('TIME')
if now[1] * 1000 + now[2] / 1000 >= tonumber(ARGV[3]) then return {err = 'LAPSED the pause was too short'} end
local function has(info, field) return string.find(info, field .. '\r', 1, true) end
if not has(redis.call('INFO', 'persistence'), ARGV[4]) then return {err = 'LAPSED a write came in between'} end
if string.match(redis.call('CLUSTER', 'INFO'), 'mfstart_received:(%d+)') ~= string.match(ARGV[5], '[1-9]%d*') then
  return {err = 'LAPSED a manual failover has begun'}
end
for i = 6, #ARGV, 2 do
  local token = redis.call('HMGET', ARGV[i + 1], 'move', 'live')
  if not token[1] then return {err = 'TOKENLOST a key of its own has gone'} end
  if token[1] ~= move or not token[2] then return {err = 'REVOKED'} end
end
redis.call('CLUSTER', 'SETSLOT', ARGV[6], 'MIGRATING', target)
redis.call('CLUSTER', 'SETSLOT', ARGV[6], 'STABLE')
local calls = 0
for i = 6, #ARGV, 2 do
  redis.call('UNLINK', ARGV[i + 1])
  local keys = redis.call('CLUSTER', 'GETKEYSINSLOT', ARGV[i], '2147483647')
  for first = 1, #keys, 1000 do redis.call('UNLINK', unpack(keys, first, math.min(first + 999, #keys))) end
  redis.call('CLUSTER', 'SETSLOT', ARGV[i], 'MIGRATING', target)
  calls = calls + 1 + math.ceil(#keys / 1000)
end
return calls`

var (
	lapsed, tokenLost, revoked = compat.ErrorClass{"LAPSED"}, compat.ErrorClass{"TOKENLOST"}, compat.ErrorClass{"REVOKED"}

	errRevoked = errors.New("another rcm has taken over the move")

	clusterInfo = cluster.Command{"CLUSTER", "INFO"}
)

const (
	// If rcm dies in a pause, writes wait this long. Each restart adds as much again.
	shortestPause = 500 * time.Millisecond
	// A switch that answers later may have been followed by a failover.
	trustFor = 100 * time.Millisecond

	manualFailovers = "cluster_stats_messages_mfstart_received"
)

// switchOver takes a window that has been copied to its new owner. Everything that can wait for
// long comes before the pause.
func (w *window) switchOver(ctx context.Context) (moved cluster.SlotSet, err error) {
	w.Sent.Begin(ctx, w.Source.Successors(), w.Manifest, cluster.SlotSet{})
	w.turn.Lock()
	defer w.turn.Unlock()
	if w.slots.Equal(w.LastSlot()) {
		w.Target.AwaitClaimsRead(ctx)
	}
	if err := w.Claims.Permit(ctx, func() error { return nil }); err != nil {
		return moved, err
	}
	cost, _ := w.pending()
	length := min(shortestPause*time.Duration(1+*w.failures)+2*cost, w.Source.NodeTimeout()/2)
	// The deadline also limits how old the check of the roles can be at the switch.
	pausing, cancel := context.WithTimeoutCause(w.tracked, length, errors.New("the last keys were not copied within the pause"))
	defer cancel()
	if _, err := endpoint.CheckRoles(ctx, w.Source, w.Target); err != nil {
		return moved, err
	}

	w.paused = true
	defer w.resume(ctx)
	script, keys, err := w.finishCopy(ctx, pausing, length)
	if err = cmp.Or(context.Cause(pausing), err); err != nil {
		return moved, err
	}
	w.untrack(nil) // or the source would report each key that it deletes
	if err := w.runSwitch(ctx, script, time.Duration(keys)*switchPerKey); err != nil {
		return moved, err
	}
	if err := w.Claims.Claim(ctx, w.slots); err != nil {
		return moved, err
	}
	if err := setslot.Apply(ctx, w.Source, w.slots, 1, setslot.Node(w.Target.ID)); err != nil {
		return moved, err
	}
	return w.slots, nil
}

// finishCopy pauses the source's writes and brings the target level with it. It returns the
// switch, and the number of keys.
func (w *window) finishCopy(ctx, pausing context.Context, length time.Duration) (script cluster.Command, keys int64, err error) {
	commands := []cluster.Command{{"TIME"}, pipeline.Pause(length), {"INFO", "persistence"}, clusterInfo, {"INFO", "commandstats"}}
	replies := w.Source.Conn.Pipeline(ctx, append(commands, list.Map(w.all, slotstats.CountCommand)...)...)
	if err := replies.Err(); err != nil {
		return nil, 0, err
	}
	now, counts := info(replies[2:len(commands)]), replies[len(commands):]
	if now[manualFailovers] != w.before[manualFailovers] {
		w.paused = !compat.SharesPause.On(w.Source.Node)
		return nil, 0, fmt.Errorf("a manual failover of %s has begun", w.Source)
	}
	if err := w.feed.Sync(pausing); err != nil {
		return nil, 0, err
	}
	w.noteGroups(now)
	if cost, _ := w.pending(); cost > length/2 {
		return nil, 0, errors.New("too much changed just before the pause")
	}
	if err := w.copyChanged(ctx); err != nil {
		return nil, 0, err
	}
	if err := w.markAndCompare(ctx, counts, length/2); err != nil {
		return nil, 0, err
	}
	if w.changed.Stats().Keys > 0 {
		return nil, 0, errors.New("keys changed during the pause")
	}
	const changes = "rdb_changes_since_last_save"
	clock := replies[0].Items()
	end := clock[0].Int()*1000 + clock[1].Int()/1000 + length.Milliseconds() - 1
	script = cluster.Command{"EVAL", switchScript, "0", string(w.Target.ID), w.store.move, strconv.FormatInt(end, 10), changes + ":" + now[changes], now[manualFailovers]}
	return appendTokens(script, w.all), list.Sum(counts, cluster.Reply.Int), nil
}

// markAndCompare marks the slots as importing, and mends each slot whose count differs from the
// source's. That is normal where keys expire, since a paused source still counts those.
//
// From the marker to the switch, another tool would take the copies for moved keys if rcm died.
// So the marker comes after the wait for the replicas.
func (w *window) markAndCompare(ctx context.Context, counts cluster.Replies, maxWait time.Duration) error {
	if err := w.confirm(ctx, maxWait); err != nil {
		return err
	}
	w.Report.Opening(w.slots)
	w.store.stage = marked
	held, _ := w.store.run(ctx, w.all, list.Map(w.all, slotstats.CountCommand))
	var differing []cluster.Slot
	for i, slot := range w.all {
		if held[i].Int() != counts[i].Int() {
			differing = append(differing, slot)
		}
	}
	if held.Err() != nil || differing == nil {
		return held.Err()
	}
	sides, err := each.Map([]cluster.Conn{w.Source.Conn, w.Target.Conn}, func(conn cluster.Conn) ([]string, error) {
		return slotstats.List(ctx, conn, differing, func(cluster.Slot) int { return math.MaxInt32 })
	})
	if err != nil {
		return err
	}
	names := slices.Sorted(slices.Values(slices.Concat(sides...)))
	for i := 0; i < len(names); i++ {
		if i+1 < len(names) && names[i] == names[i+1] {
			i++
		} else if !w.changed.Add([]byte(names[i])) {
			return fmt.Errorf("%s lacks many of the keys of %s", w.Target, phrase.Slots(w.slots))
		}
	}
	return cmp.Or(w.copyChanged(ctx), w.confirm(ctx, maxWait))
}

// confirm waits for the target's replicas to run what it has been given since they caught up.
// WAIT covers the stream only up to its connection's last write, so a token is written first.
func (w *window) confirm(ctx context.Context, maxWait time.Duration) error {
	if !w.unconfirmed || w.replicas == 0 {
		return nil
	}
	w.unconfirmed = false
	written, waited := w.store.run(ctx, w.all[:1], forTokens(w.all[:1], "HSET", "move", w.store.move), wait(w.replicas, maxWait))
	if err := cmp.Or(written.Err(), waited.Err()); err != nil || waited[0].Int() >= int64(w.replicas) {
		return err
	}
	return fmt.Errorf("a replica of %s did not take the last keys within the pause", w.Target)
}

// runSwitch returns nil if the switch has happened, and the target may claim the slots.
func (w *window) runSwitch(ctx context.Context, script cluster.Command, stall time.Duration) error {
	// A paused server would hold the script too. Where a transaction with PUBLISH would still run on
	// the source, a second pause follows, and MULTI lets nothing run before it.
	commands, pausesAgain := []cluster.Command{script}, compat.PublishSkipsRedirect.On(w.Source.Node)
	if pausesAgain {
		commands = pipeline.Transaction(script, pipeline.Pause(shortestPause+4*stall))
	}
	sent := time.Now()
	replies := w.unpause(ctx, w.Source.Conn.WithTimeout(w.store.timeout+4*stall), commands...)
	calls, err := replies[len(replies)-1], replies.Err()
	if pausesAgain {
		w.paused = true
		if replies, err = pipeline.Results(replies); len(replies) > 0 {
			calls = replies[0]
		}
	}
	if w.maySwitch = !compat.Is(err, lapsed, tokenLost, revoked); w.maySwitch {
		w.Sent.Note(arrival.Receipt{Slots: w.slots, Migrates: int(calls.Int())})
		w.Manifest.Excuse(calls.Int())
	}
	switch {
	case compat.Is(err, revoked):
		return errRevoked
	case err != nil || time.Since(sent) < trustFor+2*stall:
		return err
	}
	now := w.Source.Conn.Do(ctx, clusterInfo...)
	if pipeline.Info(now)[manualFailovers] != w.before[manualFailovers] {
		return cmp.Or(now.Err, fmt.Errorf("a manual failover of %s has begun", w.Source))
	}
	_, err = endpoint.CheckRoles(ctx, w.Source, w.Target)
	return cmp.Or(now.Err, err)
}

// resume ends the source's pause, if it has one.
func (w *window) resume(ctx context.Context) {
	if w.paused {
		w.unpause(ctx, w.Source.Conn)
	}
}

// unpause ends the pause and runs the commands. Where that has also ended the pause of a manual
// failover, it starts one again, since the writes that the source took now would be lost.
func (w *window) unpause(ctx context.Context, conn cluster.Conn, commands ...cluster.Command) cluster.Replies {
	w.paused = false
	replies := conn.Pipeline(ctx, slices.Concat([]cluster.Command{pipeline.Unpause}, commands, []cluster.Command{clusterInfo})...)
	last := len(replies) - 1
	if compat.SharesPause.On(w.Source.Node) && replies[last].Err == nil && pipeline.Info(replies[last])[manualFailovers] != w.before[manualFailovers] {
		conn.Do(ctx, pipeline.Pause(2*shortestPause)...)
	}
	return replies[:last]
}
