// Package copyswitch is the method for Redis where it has no atomic migration. The source goes on
// serving while rcm copies a window of slots. Once the target and its replicas have every key, the
// source's writes pause for some milliseconds, and the slots change owner. So at every moment one
// side, with its replicas, holds all the keys.
//
//   - method.go: where it can be used, and how large a window is
//   - window.go: the order of the steps
//   - copy.go: the copy, up to the point where few keys are left
//   - switch.go: the pause, the switch and the claim
//   - store.go: how keys get into slots that the target neither owns nor shows as importing
//   - tokens.go: the record of a window, and what to do with one that was cut short
package copyswitch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/keyname"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/server/wire"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/internal/transfer/copier"
	"github.com/rcm-cli/rcm/internal/transfer/target"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	// How long a server takes: the source to delete a key in the switch, the target to store
	// a key, and either to dump or restore a byte of memory.
	switchPerKey, storePerKey, dumpPerByte = 2 * time.Microsecond, 5 * time.Microsecond, 5 * time.Nanosecond
	// Clients commonly give up on a reply after 3 s.
	longestSwitch = 2 * time.Second
	// A value travels through rcm's memory and a script's.
	longestValue = 16 << 20
	leastRoom    = 8 << 20
	// After this many windows in a row have been cut short, a route goes to the next method.
	maxRestarts = 8
)

// Method copies slots and then switches their owner.
type Method struct {
	client   *cluster.Client
	maxStall time.Duration
	limiter  *poll.Limiter

	mu       sync.Mutex
	turns    map[cluster.NodeID]*sync.RWMutex // by target; a switch holds it, and batches wait for it
	restarts map[cluster.NodeID]*int          // by source
}

// NewMethod returns the method for one plan.
func NewMethod(client *cluster.Client, maxStall time.Duration, limiter *poll.Limiter) *Method {
	return &Method{client: client, maxStall: maxStall, limiter: limiter, turns: map[cluster.NodeID]*sync.RWMutex{}, restarts: map[cluster.NodeID]*int{}}
}

// Code implements [method.Method].
func (*Method) Code() method.Code { return method.Copy }

// Check finds what rules the method out, and the slots whose switch clients may notice.
func (m *Method) Check(ctx context.Context, routes []method.Route) (found method.Findings, err error) {
	for _, r := range routes {
		reason, err := m.obstacleTo(ctx, r)
		if err != nil {
			return found, err
		}
		if reason != "" {
			found.Obstacles = append(found.Obstacles, method.Obstacle{Slots: r.Slots, Reason: reason})
			continue
		}
		for slot, keys := range slotstats.Within(r.Counts, r.Slots) {
			switch stall := time.Duration(keys) * switchPerKey; {
			case stall > min(longestSwitch, r.Source.NodeTimeout()/4):
				reason := fmt.Sprintf("slot %d has too many keys for %s to delete at once", slot, r.Source)
				found.Obstacles = append(found.Obstacles, method.Obstacle{Slots: cluster.SlotsOf(slot), Reason: reason})
			case stall > 4*m.maxStall:
				found.BigSlots = append(found.BigSlots, method.BigSlot{Slot: slot, Keys: keys, Bytes: keys * r.Source.BytesPerKey(), Open: stall, Stalls: true})
			}
		}
	}
	return found, nil
}

func (m *Method) obstacleTo(ctx context.Context, r method.Route) (reason string, err error) {
	for _, node := range []*cluster.Node{r.Source.Node, r.Target.Node} {
		switch limit := node.Info.Int("maxmemory"); {
		case !compat.Known(node.Info.Version()):
			return fmt.Sprintf("INFO is denied or renamed on %s", node), nil
		case !compat.SetSlotInScripts.On(node):
			return "copying is only for Redis, from 6.2 on", nil
		case limit > 0 && limit-node.Info.Int("used_memory") < leastRoom:
			return fmt.Sprintf("%s has too little memory left for the buffers of a copy", node), nil
		}
	}
	for module := range r.Source.Info.Modules() {
		if !compat.BuiltInModule(module) {
			return fmt.Sprintf("a module on %s may change keys without reporting it", r.Source), nil
		}
	}
	if r.Source.Info.Keys() == 0 { // so MIGRATE, which marks many slots at once, puts nothing at stake
		return "there is no key to copy", nil
	}
	if r.HasStrays {
		return fmt.Sprintf("copying would overwrite the stray keys on %s without saving them", r.Target), nil
	}
	far := true
	if err := (poll.Schedule{Interval: time.Millisecond, Timeout: time.Second}).Retry(ctx, func(time.Duration) (bool, error) { // a busy moment is no distance
		roundTrip, err := r.Source.RoundTrip(ctx)
		far = roundTrip > m.longestRoundTrip()
		return far && err == nil, err
	}); far || err != nil {
		return fmt.Sprintf("rcm is too far from %s for a short pause", r.Source), err
	}
	key := keyname.InAny(r.Slots, keyname.Token)
	shared := []cluster.Command{{"EVAL", "return", "0"}, {"HSET", key, "a", "b"}, {"HGET", key, "a"}, {"UNLINK", key}, {"WAIT", "0", "1"}, {"TIME"}}
	refusal := cmp.Or(
		pipeline.Rehearse(ctx, r.Source.Conn, append(shared,
			cluster.Command{"MGET", key}, cluster.Command{"DUMP", key}, cluster.Command{"PTTL", key}, cluster.Command{"TYPE", key},
			cluster.Command{"MEMORY", "USAGE", key}, cluster.Command{"HDEL", key, "a"}, cluster.Command{"SUBSCRIBE", "__redis__:invalidate"},
			cluster.Command{"CLIENT", "TRACKING", "off"}, pipeline.Pause(0), pipeline.Unpause)...),
		pipeline.Rehearse(ctx, r.Target.Conn, append(shared, cluster.Command{"ASKING"}, cluster.Command{"SET", key, ""}, cluster.Command{"RESTORE-ASKING", key, "0", ""})...))
	if refusal == nil {
		return m.aofObstacle(ctx, r, key), nil
	}
	return fmt.Sprint("copying needs a command that is refused: ", refusal), nil
}

func (m *Method) longestRoundTrip() time.Duration { return max(2*m.maxStall, 10*time.Millisecond) }

// aofObstacle finds a node that would lose the writes of rcm's scripts in a restart.
func (m *Method) aofObstacle(ctx context.Context, r method.Route, key string) string {
	dryRuns := list.Map([]cluster.Command{{"RESTORE-ASKING", key, "0", ""}, {"SET", key, ""}, {"SETNX", key, ""}, {"HSET", key, "", ""}, {"RENAME", key, key}, {"UNLINK", key}},
		func(command cluster.Command) cluster.Command {
			return append(cluster.Command{"ACL", "DRYRUN", "default"}, command...)
		})
	for _, node := range slices.Concat([]endpoint.Endpoint{r.Source, r.Target}, r.Source.Replicas, r.Target.Replicas) {
		if node.Info["aof_enabled"] != "1" || !compat.AOFNeedsDefaultUser.On(node.Node) {
			continue
		}
		switch verdicts := node.Conn.Pipeline(ctx, dryRuns...); {
		case cluster.Unavailable(verdicts.Err()) && cmp.Or(m.client.Options().User, "default") != "default":
			return fmt.Sprintf("ACL DRYRUN is denied on %s, so rcm cannot tell whether it would load a script's writes from its AOF", node)
		case slices.ContainsFunc(verdicts, func(v cluster.Reply) bool { return v.Err == nil && v.Text() != "OK" }):
			return fmt.Sprintf("%s would drop a script's writes when it loads its AOF, because its default user may not write; that user can stay off with the rules ~* +@all", node)
		}
	}
	return ""
}

// carrier moves the windows of one task.
type carrier struct {
	*Method
	method.Task
	turn     *sync.RWMutex
	failures *int // windows of this source that were cut short, in a row

	source    *copier.Source
	copier    *copier.Copier
	store     *store
	listing   *wire.Conn
	current   *window
	roundTrip time.Duration // to the source
	perKey    time.Duration // of a switch, as measured
}

// Prepare connects to the nodes. What else can fail does so before a switch, and harms no key.
func (m *Method) Prepare(ctx context.Context, task method.Task) (method.Carrier, error) {
	m.mu.Lock()
	m.turns[task.Target.ID], m.restarts[task.Source.ID] = cmp.Or(m.turns[task.Target.ID], &sync.RWMutex{}), cmp.Or(m.restarts[task.Source.ID], new(0))
	c := &carrier{Method: m, Task: task, turn: m.turns[task.Target.ID], failures: m.restarts[task.Source.ID], perKey: switchPerKey}
	m.mu.Unlock()

	timeout := m.client.Options().Timeout
	c.source = copier.NewSource(ctx, task.Source.Conn, task.Source.Info, timeout, nil)
	// Strings are stored with SET, unless a subscriber could take that for a client's write.
	c.source.BySlot = task.Target.Settings["notify-keyspace-events"] == ""
	c.store = &store{master: &target.Master{Conn: task.Target.Conn}, owner: task.Source.ID, timeout: timeout, pace: c.pace}
	longest, _ := task.Target.LongestValue()
	job := copier.NewJob(c.store, target.Limits{Version: task.Target.Info.Version(), MaxArgument: min(longest/2, longestValue)}, copier.Options{Replace: true, Mirror: true, Timeout: timeout})
	c.copier = copier.New(task.Interrupt, &copier.Route{
		Job: job, Sources: []*copier.Source{c.source}, Databases: []copier.Database{{}},
		Report: func(batch []copier.Item, _ bool) { c.current.latest.Load().noteCopied(batch) },
	})
	var err error
	c.roundTrip, err = task.Source.RoundTrip(ctx)
	c.roundTrip = min(c.roundTrip, m.longestRoundTrip()) // more than that is a busy moment
	return c, err
}

func (c *carrier) Close() {
	if c.copier.Close(); c.listing != nil {
		c.listing.Close()
	}
}

// Limits is a compromise. Wide windows save round trips, and short ones leave a killed run little to clear up.
func (c *carrier) Limits() method.Limits {
	return method.Limits{Slots: 512, Keys: 32_000, Bytes: min(32<<20, 3*c.limiter.Burst()), LastAlone: !c.LastSlot().IsZero()}
}

func (c *carrier) Move(ctx context.Context, w method.Window) (moved cluster.SlotSet, err error) {
	c.current = &window{carrier: c, Window: w}
	if moved, err = c.current.move(ctx); err == nil {
		*c.failures = 0
		return moved, nil
	}
	return moved, c.afterFailure(err)
}

// afterFailure decides between another try and the next method. Either way the mover first reads
// the tokens, which tell whether the switch has happened.
func (c *carrier) afterFailure(err error) error {
	_, evicts := errors.AsType[*risk.Error](err)
	_, full := errors.AsType[target.FullError](err)
	_, obstacle := errors.AsType[method.Obstacle](err)
	*c.failures++
	switch {
	case obstacle, errors.Is(err, errRevoked):
		return err
	case compat.Is(err, notEmpty):
		return fmt.Errorf("%w: %s has come to hold keys in %s that rcm did not copy there", method.ErrStrayKeys, c.Target, phrase.Slots(c.current.Slots))
	case evicts:
		err = errors.New("the source has begun to evict keys")
	case c.Interrupt.Err() != nil, *c.failures < maxRestarts && !full && !cluster.Unavailable(err) && !compat.Is(err, compat.OutOfMemory):
		return method.Retry(err)
	}
	*c.failures = 0
	return method.Obstacle{Slots: c.Slots, Failed: true, Reason: fmt.Sprintf("copying from %s to %s failed: %v", c.Source, c.Target, err)}
}
