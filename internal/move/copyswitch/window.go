package copyswitch

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/server/backlog"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/content"
	"github.com/rcm-cli/rcm/internal/server/feed"
	"github.com/rcm-cli/rcm/internal/server/keyname"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/server/wire"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/transfer/copier"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	maxBacklogBytes = 16 << 20
	// The most copying that is left for the pause. MIGRATE would block the source for about as long.
	longestCatchUp = 250 * time.Millisecond
	// A key that takes longer to copy has its cost remembered.
	costlyKey = 100 * time.Microsecond
)

// window is one try at moving some slots.
type window struct {
	*carrier
	method.Window
	slots cluster.SlotSet
	all   []cluster.Slot

	feed     *feed.Feed
	tracked  context.Context //nolint:containedctx // It ends when a change may have been missed.
	untrack  context.CancelCauseFunc
	changed  *backlog.Backlog
	costs    map[string]time.Duration // of the costly keys, and of all streams
	streams  map[string]bool
	before   cluster.Info // of the source, from before the first key was read
	unfit    error        // an obstacle that a key has met
	carried  int          // keys of the first pass
	credit   int64        // bytes that the rate limit has allowed for the present page
	replicas int          // of the target, that are known to have the keys

	firstPass, paused, unconfirmed bool // unconfirmed: keys were written since the replicas caught up
	// maySwitch says that the switch has been sent, and has not been refused.
	maySwitch bool
}

func newWindow(c *carrier, w method.Window) *window {
	c.store.move, c.store.stage = fmt.Sprint(rand.Text(), " ", c.Source.ID, " ", c.Target.ID), empty
	return &window{
		carrier: c, Window: w, slots: w.Slots, all: slices.Collect(w.Slots.All()),
		changed: backlog.New(maxBacklogBytes), costs: map[string]time.Duration{}, streams: map[string]bool{},
	}
}

func (w *window) move(ctx context.Context) (moved cluster.SlotSet, err error) {
	w.tracked, w.untrack = context.WithCancelCause(w.Interrupt)
	defer w.untrack(nil)
	err = list.Try([]func(context.Context) error{w.plantTokens, w.track, w.copyAll, w.catchUp}, func(step func(context.Context) error) error { return step(ctx) })
	if err == nil {
		moved, err = w.switchOver(ctx)
	}
	if err == nil {
		return moved, w.removeTokens(ctx)
	}
	// The source may have been flushed, and only its tokens show that the copies are stale.
	if !w.maySwitch && w.store.stage != empty && !errors.Is(err, errRevoked) && !cluster.Transient(err) {
		w.Source.Conn.Pipeline(ctx, forTokens(w.all, "HSETNX", "move", w.store.move)...)
	}
	return moved, err
}

// plantTokens writes the tokens on the source and its replicas, and only then on the target.
func (w *window) plantTokens(ctx context.Context) error {
	linked := len(w.Source.Linked())
	replies := w.Source.Conn.Pipeline(ctx, slices.Concat(
		[]cluster.Command{clusterInfo, {"INFO", "commandstats"}},
		forTokens(w.all, "HSET", "move", w.store.move, "live", "1"),
		[]cluster.Command{wait(linked, w.store.timeout/2)})...)
	if err := replies.Err(); err != nil {
		return err
	}
	if replies[len(replies)-1].Int() < int64(linked) {
		return fmt.Errorf("a replica of %s is too far behind", w.Source)
	}
	w.before = info(replies[:2])
	for i, slot := range w.all {
		if newFields := replies[2+i].Int(); newFields < 2 { // an earlier token was counted as a key
			w.Manifest.Omit(slot)
		}
	}
	replies, _ = w.store.run(ctx, w.all, forTokens(w.all, "HSET", "move", w.store.move))
	w.store.stage = filled
	return replies.Err()
}

func wait(replicas int, timeout time.Duration) cluster.Command {
	return cluster.Command{"WAIT", strconv.Itoa(replicas), strconv.FormatInt(max(timeout.Milliseconds(), 1), 10)}
}

var errTokenLost = errors.New("the source was flushed, or lost a key of rcm's own")

// track collects the names of the window's keys that change from now on.
func (w *window) track(ctx context.Context) (err error) {
	if w.feed, err = feed.Open(w.tracked, w.Source.Conn, feed.Tracking, w.store.timeout); err != nil {
		return err
	}
	changed := func(name []byte) {
		switch key := string(name); {
		case !w.slots.Has(cluster.KeySlot(key)):
		case keyname.IsToken(key):
			w.untrack(errTokenLost)
		case !w.changed.Add(name):
			w.untrack(errors.New("keys change faster than they can be copied"))
		}
	}
	go func() {
		w.untrack(w.feed.Read(w.tracked, feed.Handler{Changed: changed, Flushed: func() { w.untrack(errTokenLost) }}))
	}()
	return w.source.ReadKeyspace(ctx)
}

// copyAll reads the listings a page at a time, since a slot can have millions of keys.
func (w *window) copyAll(ctx context.Context) (err error) {
	if w.listing == nil {
		if w.listing, err = wire.DialKeptAlive(ctx, w.Source.Conn, w.store.timeout); err != nil {
			return err
		}
	}
	for _, slot := range w.all {
		w.listing.Send(slotstats.ListCommand(slot, math.MaxInt32)...)
	}
	w.firstPass = true
	defer func() { w.firstPass = false }()
	var name []byte
	page := make([]string, 0, min(w.pageSize(), int(max(w.limiter.Burst()/max(w.BytesPerKey, 1), 1))))
	for range w.all {
		head := w.listing.Next("CLUSTER GETKEYSINSLOT")
		for err = head.Err; head.N > 0 && err == nil; head.N-- {
			if name = w.listing.AppendBulk("CLUSTER GETKEYSINSLOT", name[:0]); len(page) == cap(page) {
				page, err = page[:0], w.copyPage(ctx, page)
			}
			page, err = append(page, string(name)), cmp.Or(w.listing.Err(), err)
		}
		if err != nil {
			return err
		}
	}
	return w.copyPage(ctx, page)
}

func (w *window) pageSize() int { return int(min(max(w.maxStall/storePerKey, 1), 1000)) }

// copyPage counts keys against the rate by their memory, as the plan does.
func (w *window) copyPage(ctx context.Context, keys []string) error {
	keys, w.credit = slices.DeleteFunc(keys, keyname.IsToken), 0
	if err := w.outcome(w.copier.CopyScanned(ctx, keys)); err != nil {
		return err
	}
	w.carried += len(keys)
	w.Report.Carried(len(keys))
	return w.limiter.Wait(w.Interrupt, int64(len(keys))*w.BytesPerKey-w.credit)
}

// outcome adds to the copier's error what else has ended the window.
func (w *window) outcome(err error) error { return cmp.Or(context.Cause(w.tracked), err, w.unfit) }

// pace precedes each write to the target. Only the first pass keeps to the rate, or a window
// whose keys change faster would never end.
func (c *carrier) pace(_ context.Context, bytes int64) error {
	w := c.current
	if w.unconfirmed = true; w.paused {
		return nil
	}
	if w.firstPass {
		w.credit += bytes
		if err := c.limiter.Wait(w.tracked, bytes); err != nil {
			return err
		}
	}
	c.turn.RLock() // a busy target would lengthen another source's pause
	defer c.turn.RUnlock()
	return cmp.Or(context.Cause(w.tracked), c.Replicas.Pace(w.tracked))
}

func (w *window) noteCopied(batch []copier.Item) {
	for i := range batch {
		it := &batch[i]
		if it.Stream {
			w.streams[it.Key] = true
		}
		if cost := it.Cost(); cost > costlyKey || it.Stream {
			w.costs[it.Key] = cost
		}
		if loss, lacks := list.Find(it.Losses, content.Loss.Matters); lacks {
			it.Outcome, it.Problem = copier.Failed, fmt.Errorf("its copy would lack %s", loss)
		}
		switch it.Outcome {
		case copier.Unsteady:
			w.changed.Add([]byte(it.Key))
		case copier.Failed:
			w.unfit = obstacleOf(it.Key, it.Problem)
		}
	}
}

func obstacleOf(key string, problem error) error {
	return method.Obstacle{Slots: cluster.SlotsOf(cluster.KeySlot(key)), Reason: fmt.Sprintf("key %s cannot be copied: %v", phrase.Key(key), problem)}
}

// copyChanged copies or deletes, once, each key that has changed up to now.
func (w *window) copyChanged(ctx context.Context) error {
	batch := w.changed.Take(math.MaxInt)
	if batch == nil {
		return w.outcome(nil)
	}
	defer w.changed.Done(batch)
	return list.Try(slices.Collect(slices.Chunk(batch.Keys, w.pageSize())), func(keys []string) error { return w.outcome(w.copier.Copy(ctx, keys)) })
}

// pending estimates the time that copyChanged would take, and names the costliest key.
func (w *window) pending() (cost time.Duration, worst string) {
	cost = time.Duration(w.changed.Stats().Keys) * storePerKey
	for key, own := range w.costs {
		if w.changed.Changed(key) {
			if cost += own; own > w.costs[worst] {
				worst = key
			}
		}
	}
	return cost, worst
}

// noteGroups counts every stream as changed if a command on consumer groups has run since the
// window began. The server reports no key for those.
func (w *window) noteGroups(now cluster.Info) {
	if compat.CountUnreported([]cluster.Info{now}).Groups != compat.CountUnreported([]cluster.Info{w.before}).Groups {
		for key := range w.streams {
			w.changed.Add([]byte(key))
		}
	}
}

// catchUp copies what has changed for as long as that shortens the pause, and waits for the
// target's replicas.
func (w *window) catchUp(ctx context.Context) (err error) {
	last, _ := w.pending()
	for round := 0; ; round++ {
		if err := w.copyChanged(ctx); err != nil {
			return err
		}
		cost, _ := w.pending()
		if cost <= w.maxStall/2 || round > 0 && cost > last*3/4 {
			break
		}
		last = cost
	}
	if len(w.streams) > 0 {
		now, err := w.Source.Conn.Info(ctx, "commandstats")
		if w.noteGroups(now); err != nil {
			return err
		}
	}
	switch cost, worst := w.pending(); {
	case cost <= longestCatchUp:
	case w.costs[worst] > longestCatchUp/4:
		return obstacleOf(worst, errors.New("it keeps changing, and is too big to copy within a pause"))
	default:
		return method.Obstacle{Slots: w.slots, Reason: fmt.Sprintf("the keys of %s change faster than they can be copied", phrase.Slots(w.slots))}
	}
	w.replicas, err = w.Replicas.CountCaughtUp(w.tracked)
	w.unconfirmed = false
	return err
}
