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
	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/move/setslot"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// switchScript deletes a part's keys on the source and marks its slots as migrating, in one step.
// The source then sends clients to the target for every key. In the other order, a key that a client
// deletes in between would come back; and a paused source crashes if a claim makes it delete keys.
//
// It runs only if no write can have been missed. It rehearses SETSLOT, since nothing is rolled
// back, and deletes a slot's token first, so that no slot has its token and only some of its keys.
// It returns the number of UNLINKs.
const switchScript = readSlots + checkDeadline + `local target, move, changes, failovers = unpack(ARGV, 3)
if string.match(redis.call('INFO', 'persistence'), 'rdb_changes_since_last_save:(%d+)') ~= changes then
  return {err = 'LAPSED a write came in between'}
end
if (string.match(redis.call('CLUSTER', 'INFO'), 'mfstart_received:(%d+)') or '') ~= failovers then
  return {err = 'LAPSED a manual failover has begun'}
end
for _, key in ipairs(tokens) do
  local token = redis.call('HMGET', key, 'move', 'live')
  if not token[1] then return {err = 'LAPSED a token has gone'} end
  if token[1] ~= move or not token[2] then return {err = 'REVOKED'} end
end
redis.call('CLUSTER', 'SETSLOT', slots[1], 'MIGRATING', target)
redis.call('CLUSTER', 'SETSLOT', slots[1], 'STABLE')
local calls = 0
for i, slot in ipairs(slots) do
  redis.call('UNLINK', tokens[i])
  local keys = redis.call('CLUSTER', 'GETKEYSINSLOT', slot, '2147483647')
  for first = 1, #keys, 1000 do redis.call('UNLINK', unpack(keys, first, math.min(first + 999, #keys))) end
  redis.call('CLUSTER', 'SETSLOT', slot, 'MIGRATING', target)
  calls = calls + 1 + math.ceil(#keys / 1000)
end
return calls`

// claimScript has a deadline because a target that hung would run it on waking, and could so win
// its shard back with old data. Only the last slot is taken while importing, for one broadcast.
const claimScript = readSlots + checkDeadline + `for i, slot in ipairs(slots) do
  if i < #slots then redis.call('CLUSTER', 'SETSLOT', slot, 'STABLE') end
  redis.call('CLUSTER', 'SETSLOT', slot, 'NODE', ARGV[3])
end`

const checkDeadline = `local now = redis.call('TIME')
if now[1] * 1000 + now[2] / 1000 >= tonumber(ARGV[2]) then return {err = 'LAPSED the script ran too late'} end
`

// deadline takes a server's reply to TIME.
func deadline(now cluster.Reply, after time.Duration) string {
	return strconv.FormatInt(now.Items()[0].Int()*1000+now.Items()[1].Int()/1000+after.Milliseconds()-1, 10)
}

var (
	lapsed, revoked = compat.ErrorClass{"LAPSED"}, compat.ErrorClass{"REVOKED"}

	errRevoked = errors.New("another rcm has taken over the move")

	clusterInfo = cluster.Command{"CLUSTER", "INFO"}
)

const (
	// If rcm dies in a pause, writes wait this long. Each restart adds as much again.
	shortestPause = 500 * time.Millisecond

	manualFailovers = "cluster_stats_messages_mfstart_received"
)

// switchOver takes a part that has been copied to its new owner. Everything that can wait for
// long comes before the pause.
func (p *part) switchOver(ctx context.Context) (err error) {
	p.turn.Lock()
	defer p.turn.Unlock()
	if p.slots.Equal(p.LastSlot()) {
		p.Target.AwaitClaimsRead(ctx)
	}
	if err := p.Claims.Ready(); err != nil {
		return err
	}
	cost, _ := p.pending()
	length := min(shortestPause*time.Duration(1+*p.failures)+2*cost, p.Source.NodeTimeout()/2)
	// The deadline also limits how old the check of the roles can be at the switch.
	pausing, cancel := context.WithTimeoutCause(p.tracked, length, errors.New("the last keys were not copied within the pause"))
	defer cancel()
	clock := p.Target.Conn.Do(ctx, "TIME") // the target cannot be replaced within a node timeout of this answer
	if _, err := endpoint.CheckRoles(ctx, p.Source, p.Target); clock.Err != nil || err != nil {
		return cmp.Or(clock.Err, err)
	}

	p.paused = true
	defer func() {
		if p.paused {
			p.resume(ctx)
		}
	}()
	script, keys, err := p.finishCopy(ctx, pausing, length)
	if err = cmp.Or(context.Cause(pausing), err); err != nil {
		return err
	}
	if err := p.runSwitch(ctx, script, keys+keysPerSlot*int64(len(p.all))); err != nil {
		return err
	}
	if compat.PublishSkipsRedirect.On(p.Source.Node) {
		defer p.keepPaused(ctx)()
	}
	claim := cluster.Command{"EVAL", claimScript, "0", slotList(p.all), deadline(clock, p.Target.NodeTimeout()), string(p.Target.ID)}
	if err := p.Claims.Claim(ctx, p.slots, claim); err != nil {
		return err
	}
	return setslot.Apply(ctx, p.Source, p.slots, 1, setslot.Node(p.Target.ID))
}

// keepPaused renews the second pause while a claim is late, if clients publish on the source. done
// fails the run if the pause ran out all the same, and they have.
func (p *part) keepPaused(ctx context.Context) (done func()) {
	stop := poll.Every(shortestPause/4, func() {
		// After a lapse the source may have keys again, and the claim would crash it in a pause.
		if now := time.Now(); compat.Publishes(p.before) > 0 && now.Before(p.pausedUntil) && p.Source.Conn.Do(ctx, pipeline.Pause(shortestPause)...).Err == nil {
			p.pausedUntil = now.Add(shortestPause)
		}
	})
	return func() {
		if stop(); time.Now().Before(p.pausedUntil) {
			return
		}
		if now, _ := p.Source.Conn.Info(ctx, "commandstats"); compat.Publishes(now) > compat.Publishes(p.before) { // a source that is gone takes no writes
			p.Report.Lost(p.slots, method.LostToPublish(p.slots, p.Source, "the pause ran out"))
		}
	}
}

// finishCopy pauses the source's writes and brings the target level with it. It returns the
// switch, and the number of keys.
func (p *part) finishCopy(ctx, pausing context.Context, length time.Duration) (script cluster.Command, keys int64, err error) {
	commands := []cluster.Command{{"TIME"}, pipeline.Pause(length), {"INFO", "persistence"}, clusterInfo}
	if len(p.streams) > 0 {
		commands = append(commands, cluster.Command{"INFO", "commandstats"})
	}
	replies := p.Source.Conn.Pipeline(ctx, append(commands, list.Map(p.all, slotstats.CountCommand)...)...)
	if err := replies.Err(); err != nil {
		return nil, 0, err
	}
	now, counts := pipeline.Info(replies[2:len(commands)]...), replies[len(commands):]
	if p.failoverBegun(replies[3]) {
		return nil, 0, fmt.Errorf("a manual failover of %s has begun", p.Source)
	}
	if err := p.feed.Suspend(pausing); err != nil { // or the source would report each key that it deletes
		return nil, 0, err
	}
	p.noteGroups(now)
	if cost, _ := p.pending(); cost > length/2 {
		return nil, 0, errors.New("too much changed just before the pause")
	}
	if err := p.copyChanged(ctx); err != nil {
		return nil, 0, err
	}
	if err := p.markAndCompare(ctx, counts, length/2); err != nil {
		return nil, 0, err
	}
	if p.changed.Stats().Keys > 0 {
		return nil, 0, errors.New("keys changed during the pause")
	}
	script = cluster.Command{"EVAL", switchScript, "0", slotList(p.all), deadline(replies[0], length), string(p.Target.ID), p.store.move, now["rdb_changes_since_last_save"], now[manualFailovers]}
	return script, list.Sum(counts, cluster.Reply.Int), nil
}

// markAndCompare marks the slots as importing, and mends each slot whose count differs from the
// source's. That is normal where keys expire, since a paused source still counts those.
//
// From the marker to the switch, another tool would take the copies for moved keys if rcm died.
// So the marker comes after the wait for the replicas.
func (p *part) markAndCompare(ctx context.Context, counts cluster.Replies, maxWait time.Duration) error {
	if err := p.confirm(ctx, maxWait); err != nil {
		return err
	}
	p.Report.Opening(p.slots)
	p.store.stage = marked
	held, _ := p.store.run(ctx, p.all, list.Map(p.all, slotstats.CountCommand))
	var differing []cluster.Slot
	for i, slot := range p.all {
		if held[i].Int() != counts[i].Int() {
			differing = append(differing, slot)
		}
	}
	if held.Err() != nil || differing == nil {
		return held.Err()
	}
	sides, err := list.MapAtOnce([]cluster.Conn{p.Source.Conn, p.Target.Conn}, func(conn cluster.Conn) ([]string, error) {
		return slotstats.List(ctx, conn, differing, func(cluster.Slot) int { return math.MaxInt32 })
	})
	if err != nil {
		return err
	}
	names := slices.Sorted(slices.Values(slices.Concat(sides...)))
	for i := 0; i < len(names); i++ {
		if i+1 < len(names) && names[i] == names[i+1] {
			i++
		} else if !p.changed.Add([]byte(names[i])) {
			return fmt.Errorf("%s lacks many of the keys of %s", p.Target, phrase.Slots(p.slots))
		}
	}
	return cmp.Or(p.copyChanged(ctx), p.confirm(ctx, maxWait))
}

// confirm waits for the target's replicas to run what it has been given since they caught up.
// WAIT covers the stream only up to its connection's last write, so a token is written first.
func (p *part) confirm(ctx context.Context, maxWait time.Duration) error {
	if !p.unconfirmed || p.replicas == 0 {
		return nil
	}
	p.unconfirmed = false
	written, waited := p.store.run(ctx, p.all[:1], forTokens(p.all[:1], "HSET", "move", p.store.move), wait(p.replicas, maxWait))
	if err := cmp.Or(written.Err(), waited.Err()); err != nil || waited[0].Int() >= int64(p.replicas) {
		return err
	}
	return fmt.Errorf("a replica of %s did not take the last keys within the pause", p.Target)
}

// runSwitch returns nil if the switch has happened, and the target may claim the slots.
func (p *part) runSwitch(ctx context.Context, script cluster.Command, keys int64) error {
	stall := time.Duration(keys) * p.perKey
	// A paused server would hold the script too. A second pause follows, and MULTI lets nothing run before it,
	// where a transaction with PUBLISH would still run on the source, or UNPAUSE may end a failover's pause.
	commands := []cluster.Command{script}
	if p.paused = compat.PublishSkipsRedirect.On(p.Source.Node) || compat.SharesPause.On(p.Source.Node); p.paused {
		commands = pipeline.Transaction(script, pipeline.Pause(shortestPause+4*stall))
	}
	sent := time.Now()
	p.pausedUntil = sent.Add(shortestPause + 4*stall)
	replies := p.Source.Conn.WithTimeout(p.store.timeout+4*stall).Pipeline(ctx, slices.Insert(commands, 0, pipeline.Unpause)...)
	calls, err := replies[len(replies)-1], replies.Err()
	if p.paused {
		if replies, err = pipeline.Results(replies); len(replies) > 0 {
			calls = replies[0]
		}
	}
	if p.maySwitch = !compat.Is(err, lapsed, revoked); p.maySwitch {
		p.Sent.Note(arrival.Receipt{Slots: p.slots, Migrates: int(calls.Int())})
		p.Manifest.Excused += calls.Int()
	}
	if took := time.Since(sent) - p.roundTrip; err == nil && stall > p.maxStall/4 {
		p.perKey += (min(max(took/time.Duration(keys), p.perKey/2), 2*p.perKey) - p.perKey) / 4
	}
	switch {
	case compat.Is(err, revoked):
		return errRevoked
	case err != nil || time.Since(sent) < endpoint.TrustFor+2*stall:
		return err
	}
	now := p.Source.Conn.Do(ctx, clusterInfo...)
	if p.failoverBegun(now) {
		return fmt.Errorf("a manual failover of %s has begun", p.Source)
	}
	_, err = endpoint.CheckRoles(ctx, p.Source, p.Target)
	return cmp.Or(now.Err, err)
}

// resume ends the source's pause, which otherwise ends by itself. Where that would end the pause of a
// manual failover too, the source would take writes that its successor never gets.
func (p *part) resume(ctx context.Context) {
	const longestFailover = 5 * time.Second
	source := p.Source.Conn
	switch {
	case !compat.SharesPause.On(p.Source.Node):
		source.Do(ctx, pipeline.Unpause...)
	case p.failoverBegun(source.Do(ctx, clusterInfo...)):
		source.Do(ctx, pipeline.Pause(longestFailover)...)
	case p.failoverBegun(source.Pipeline(ctx, pipeline.Unpause, clusterInfo)[1]):
		source.Do(ctx, pipeline.Pause(longestFailover)...)
		p.Report.Lost(p.Source.Slots, fmt.Errorf("writes may be lost in %s: a manual failover of %s began just as rcm ended its pause", arrival.NameSlots(p.Source.Slots), p.Source))
	}
}

// failoverBegun takes the source's CLUSTER INFO.
func (p *part) failoverBegun(now cluster.Reply) bool {
	return now.Err == nil && pipeline.Info(now)[manualFailovers] != p.before[manualFailovers]
}
