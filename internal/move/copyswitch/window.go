package copyswitch

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/server/backlog"
	"github.com/rcm-cli/rcm/internal/server/feed"
	"github.com/rcm-cli/rcm/internal/server/keyname"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	maxBacklogBytes = 16 << 20
	// In a switch, a slot takes as long as this many keys.
	keysPerSlot = 6
)

// window is one try at moving some slots. They share their tokens and their feed, and move in parts
// that are small enough for a short switch.
type window struct {
	*carrier
	method.Window
	feed    *feed.Feed
	tracked context.Context //nolint:containedctx // It ends when a change may have been missed.
	untrack context.CancelCauseFunc
	before  cluster.Info // of the source, from before the first key was read
	latest  atomic.Pointer[part]
}

// part is the slots that change owner in one switch.
type part struct {
	*window
	slots cluster.SlotSet
	all   []cluster.Slot

	changed  *backlog.Backlog
	costs    map[string]time.Duration // of the costly keys, and of all streams
	streams  map[string]bool
	unfit    error // an obstacle that a key has met
	carried  int   // keys of the first pass
	credit   int64 // bytes that the rate limit has allowed for the present page
	replicas int   // of the target, that are known to have the keys

	pausedUntil       time.Time // the end of the second pause
	firstPass, paused bool
	unconfirmed       bool // keys have been written since those replicas caught up
	maySwitch         bool // the switch has been sent, and has not been refused
}

func (w *window) move(ctx context.Context) (moved cluster.SlotSet, err error) {
	w.tracked, w.untrack = context.WithCancelCause(w.Interrupt)
	defer w.untrack(nil)
	if err := w.plantTokens(ctx); err != nil {
		return moved, err
	}
	w.Sent.Begin(ctx, w.Source.Successors(), w.Manifest, cluster.SlotSet{})
	unswitched := w.Slots
	for err == nil && !unswitched.IsZero() {
		p := w.nextPart(unswitched)
		steps := []func(context.Context) error{p.track, p.copyAll, p.catchUp, p.switchOver}
		if err = list.Try(steps, func(step func(context.Context) error) error { return step(ctx) }); err == nil {
			moved = moved.Union(p.slots)
		}
		if p.maySwitch {
			unswitched = unswitched.Minus(p.slots)
		} else {
			w.Report.Carried(-p.carried)
		}
	}
	switch {
	case err == nil:
		return moved, w.removeTokens(ctx)
	case !errors.Is(err, errRevoked) && !cluster.Transient(err):
		// The source may have been flushed, and only its tokens show that the copies are stale.
		w.Source.Conn.Pipeline(ctx, forTokens(slices.Collect(unswitched.All()), "HSETNX", "move", w.store.move)...)
	}
	return moved, err
}

// nextPart takes at least one slot. It leaves a third of the maximum stall for the rest of the pause,
// which on a slow link lasts several round trips in any case.
func (w *window) nextPart(left cluster.SlotSet) *part {
	count, budget := 0, int64((w.maxStall*2/3+2*w.roundTrip)/w.perKey)
	for slot := range left.All() {
		if budget -= w.Manifest.Counts[slot] + keysPerSlot; budget < 0 && count > 0 {
			break
		}
		count++
	}
	p := &part{
		window: w, slots: left.Lowest(count), all: slices.Collect(left.Lowest(count).All()),
		changed: backlog.New(maxBacklogBytes), costs: map[string]time.Duration{}, streams: map[string]bool{},
	}
	w.latest.Store(p)
	return p
}

// plantTokens writes the tokens on the source and its replicas, and only then on the target.
func (w *window) plantTokens(ctx context.Context) error {
	all, linked := slices.Collect(w.Slots.All()), len(w.Source.Linked())
	w.store.move, w.store.stage = fmt.Sprint(rand.Text(), " ", w.Source.ID, " ", w.Target.ID), empty
	replies := w.Source.Conn.Pipeline(ctx, slices.Concat(
		[]cluster.Command{clusterInfo, {"INFO", "commandstats"}},
		forTokens(all, "HSET", "move", w.store.move, "live", "1"),
		[]cluster.Command{wait(linked, w.store.timeout/2)})...)
	if err := replies.Err(); err != nil {
		return err
	}
	if replies[len(replies)-1].Int() < int64(linked) {
		return fmt.Errorf("a replica of %s is too far behind", w.Source)
	}
	w.before = pipeline.Info(replies[:2]...)
	for i, slot := range all {
		if newFields := replies[2+i].Int(); newFields < 2 { // an earlier token was counted as a key
			w.Manifest.Omit(slot)
		}
	}
	replies, _ = w.store.run(ctx, all, forTokens(all, "HSET", "move", w.store.move))
	return replies.Err()
}

func wait(replicas int, timeout time.Duration) cluster.Command {
	return cluster.Command{"WAIT", strconv.Itoa(replicas), strconv.FormatInt(max(timeout.Milliseconds(), 1), 10)}
}

var errTokenLost = errors.New("the source was flushed, or lost a key of rcm's own")

// track collects the names of the part's keys that change from now on.
func (p *part) track(ctx context.Context) (err error) {
	if p.store.stage = filled; p.feed != nil {
		err = p.feed.Resume(p.tracked)
	} else if p.feed, err = feed.Open(p.tracked, p.Source.Conn, feed.Tracking, p.store.timeout); err == nil {
		go p.follow()
	}
	if err != nil {
		return err
	}
	return p.source.ReadKeyspace(ctx)
}

func (w *window) follow() {
	changed := func(name []byte) {
		switch key, p := string(name), w.latest.Load(); {
		case !p.slots.Has(cluster.KeySlot(key)):
		case keyname.IsToken(key):
			w.untrack(errTokenLost)
		case !p.changed.Add(name):
			w.untrack(errors.New("keys change faster than they can be copied"))
		}
	}
	w.untrack(w.feed.Read(w.tracked, feed.Handler{Changed: changed, Flushed: func() { w.untrack(errTokenLost) }}))
}
