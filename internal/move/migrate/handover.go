package migrate

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/rcm-cli/rcm/internal/move/arrival"
	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/move/setslot"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// From MIGRATING on the source until the target's claim, a command with several keys
// can get TRYAGAIN, and clients retry for some milliseconds at most. IMPORTING alone is
// invisible to them. So a whole window is marked on the target, and then each slot is
// opened, emptied and claimed in about one burst.

// handover moves the windows of one task.
type handover struct {
	*Migrator
	turn      *semaphore.Weighted // of its target
	traffic   traffic
	signs     failoverSigns // at the last check for a failover
	checkedAt time.Time
	// hasOpened says that the source has accepted MIGRATING for this target.
	hasOpened bool
	accepted  bool // the user has accepted that a transaction with PUBLISH may lose writes

	// Slots that the target has claimed, by whether the source has been told.
	unreleased, released cluster.SlotSet
}

func (*handover) Close() {}

// Limits is a compromise. Wide windows save round trips. Short ones find a loss early, and
// leave a killed run little to finish.
func (h *handover) Limits() method.Limits {
	l := method.Limits{Slots: 512, Keys: 8192, Bytes: 32 << 20}
	if budget := h.Replicas.Budget(); budget != math.MaxInt64 {
		l.Bytes = min(8<<20, budget/4) // on Valkey, closing a window waits for the replicas
	}
	l.Bytes = min(l.Bytes, h.Limiter.Burst()*5/2)
	return l
}

func (h *handover) Move(ctx context.Context, w method.Window) (cluster.SlotSet, error) {
	if err := h.refreshLogin(ctx); err != nil {
		return cluster.SlotSet{}, err
	}
	h.Report.Opening(w.Slots)
	h.Sent.Begin(ctx, h.Source.Successors(), w.Manifest, w.Slots.Intersect(h.Unfinished))
	// The target is marked first, since the source sends clients there as soon as it is marked.
	unmarked := w.Slots.Minus(setslot.Marked(h.Target.View.Importing, h.Source.ID))
	if err := setslot.Apply(ctx, h.Target, unmarked, h.Connections, setslot.Importing(h.Source.ID)); err != nil {
		return cluster.SlotSet{}, err
	}
	h.bytesPerKey, h.released = max(w.BytesPerKey, 1), cluster.SlotSet{}
	move, check := h.moveOneByOne, h.guard(ctx, w)
	if orphaned := w.Slots.Intersect(h.Source.Slots).IsZero(); orphaned || h.traffic.isIdle(ctx) {
		move, h.holds = h.moveTogether, false
	}
	err := move(ctx, w.Slots)
	if check(); err == nil {
		err = h.release(ctx)
	}
	h.checkSuspects(ctx)
	return h.released, err
}

// moveTogether opens all the slots at once, which is faster where no client can notice.
func (h *handover) moveTogether(ctx context.Context, slots cluster.SlotSet) error {
	held := slots.Intersect(h.Source.Slots)
	if err := setslot.Apply(ctx, h.Source, h.unmarked(held), h.Connections, setslot.Migrating(h.Target.ID)); err != nil {
		return err
	}
	if err := h.Drain(ctx, held); err != nil {
		return err
	}
	if err := h.checkFailover(ctx, slots); err != nil {
		return err
	}
	return h.claim(ctx, slots)
}

// moveOneByOne keeps only the slots of one burst open. After an interrupt it opens no more.
func (h *handover) moveOneByOne(ctx context.Context, slots cluster.SlotSet) error {
	if err := h.reopen(ctx, slots); err != nil {
		return err
	}
	databases, err := h.Source.Databases(ctx)
	if err != nil {
		return err
	}
	database := append(databases, 0)[0]
	for _, part := range []cluster.SlotSet{slots.Minus(h.LastSlot()), slots.Intersect(h.LastSlot())} {
		queue, err := h.Queue(ctx, database, part)
		if err != nil {
			return err
		}
		if len(databases) > 1 { // the other databases are listed only once a slot is open, which takes longer
			queue.slotsPerBurst = 1
		}
		for !queue.Done() && h.opening(ctx).Err() == nil {
			if err := h.moveNext(ctx, queue, database); err != nil {
				return err
			}
		}
	}
	return nil
}

// opening returns a context that ends when no more slots are to be opened. An interrupt does not
// end it if some may be open already.
func (h *handover) opening(ctx context.Context) context.Context {
	if h.Resumed {
		return ctx
	}
	return h.Interrupt
}

// reopen marks at once the slots whose keys have begun to move. A source that has failed
// over has lost those markers, and tells clients that the keys do not exist.
func (h *handover) reopen(ctx context.Context, slots cluster.SlotSet) error {
	begun := h.slotsInDoubt(slots)
	if h.Resumed = h.Resumed || !begun.IsZero(); h.Resumed {
		counts, err := slotstats.CountForeign(ctx, h.Target.Conn, h.Target.Node, h.unmarked(slots))
		if err != nil {
			return err
		}
		begun = begun.Union(slotstats.Slots(counts))
	}
	return setslot.Apply(ctx, h.Source, h.unmarked(begun), h.Connections, setslot.Migrating(h.Target.ID))
}

// moveNext opens the slots of the next burst, and returns when the target has claimed them.
func (h *handover) moveNext(ctx context.Context, queue *Queue, database int) error {
	burst, err := queue.Next(ctx)
	if err != nil {
		return err
	}
	isLast := !burst.NewSlots().Intersect(h.LastSlot()).IsZero()
	share := h.pace.shareOfTurn(isLast)
	if h.turn.Acquire(h.opening(ctx), share) != nil {
		return nil // the caller sees the interrupt itself
	}
	defer h.turn.Release(share)
	if isLast {
		h.Target.AwaitClaimsRead(ctx)
	}
	for open, opened := burst.NewSlots(), time.Now(); ; {
		sent, err := h.send(ctx, queue, burst)
		if err != nil {
			return err
		}
		if !sent.Emptied.IsZero() {
			if err := h.Drain(ctx, sent.Emptied, database); err != nil {
				return err
			}
			if err := h.checkFailoverIfNeeded(ctx, sent.Emptied, sent.After[0], opened); err != nil {
				return err
			}
			if err := h.claim(ctx, sent.Emptied); err != nil {
				return err
			}
		}
		if open = open.Minus(sent.Emptied); open.IsZero() {
			return nil
		}
		if burst, err = queue.Next(ctx); err != nil {
			return err
		}
		open = open.Union(burst.NewSlots())
	}
}

// send opens a burst's slots and sends it. It also releases the slots of the previous burst,
// so that the source rewrites nodes.conf once for both.
func (h *handover) send(ctx context.Context, queue *Queue, burst Burst) (Sent, error) {
	opening, after := h.unmarked(burst.NewSlots()), []cluster.Command{clusterInfo}
	releases, opens := setslot.Commands(h.unreleased, setslot.Node(h.Target.ID)), setslot.Commands(opening, setslot.Migrating(h.Target.ID))
	// In one pipeline, MIGRATE runs even if SETSLOT MIGRATING has failed. So the two share one only
	// once SETSLOT has worked, and never on Valkey, where it can time out on a replica.
	if !h.hasOpened || compat.ReplicatesSetSlot.On(h.Source.Node) || h.holds {
		var err error
		if h.holds {
			err = h.write(ctx, h.Source.Conn, slices.Concat(releases, opens)).Err()
		} else {
			err = setslot.Send(ctx, h.Source, slices.Concat(releases, opens), h.Connections)
		}
		if err != nil {
			return Sent{}, err
		}
		h.noteReleased()
		h.hasOpened = h.hasOpened || len(opens) > 0
		return queue.Send(ctx, burst, nil, after)
	}
	sent, err := queue.Send(ctx, burst, slices.Concat(releases, opens), after)
	releaseErr, openErr := sent.Before[:len(releases)].Err(), sent.Before[len(releases):].Err()
	if releaseErr == nil {
		h.noteReleased()
	}
	if openErr != nil && sent.Keys > 0 {
		failure := fmt.Errorf("%s sent keys although it had refused to open %s, so clients may have found them missing, and what they deleted may be back: %w",
			h.Source, phrase.Slots(opening), openErr)
		h.Report.Lost(opening, failure)
	}
	return sent, cmp.Or(openErr, releaseErr, err)
}

// unmarked leaves out the slots that were open at the start. That lets a retry get
// further, where each SETSLOT can time out on a slow replica.
func (h *handover) unmarked(slots cluster.SlotSet) cluster.SlotSet {
	return slots.Minus(setslot.Marked(h.Source.View.Migrating, h.Target.ID))
}

// claim closes slots on the target. That comes first, so that they have an owner if rcm
// dies before the source is told.
func (h *handover) claim(ctx context.Context, slots cluster.SlotSet) error {
	if err := h.Claims.Claim(ctx, slots, nil); err != nil {
		return err
	}
	h.resumeAfterClaim(ctx, slots)
	h.unreleased = h.unreleased.Union(slots)
	if compat.BroadcastsClaims.On(h.Target.Node) {
		return nil
	}
	err := h.release(ctx)
	h.Claims.Announce(ctx, slots)
	return err
}

// release closes on the source the slots that the target has claimed.
func (h *handover) release(ctx context.Context) error {
	err := setslot.Apply(ctx, h.Source, h.unreleased, h.Connections, setslot.Node(h.Target.ID))
	if err == nil {
		h.noteReleased()
	}
	return err
}

func (h *handover) noteReleased() {
	h.released, h.unreleased = h.released.Union(h.unreleased), cluster.SlotSet{}
}

// checkSuspects fails the run if keys that a failed MIGRATE may have left on both nodes have gone from the
// source while clients were deleting.
func (h *handover) checkSuspects(ctx context.Context) {
	slots := h.suspects
	h.suspects = cluster.SlotSet{}
	if !slots.IsZero() && h.Sent.MayHaveDeleted(ctx, h.Source.Conn) {
		h.Report.Lost(slots, fmt.Errorf("deleted keys may be back in %s: a failed MIGRATE may have left keys on both %s and %s, and clients ran commands that can delete",
			arrival.NameSlots(slots), h.Source, h.Target))
	}
}
