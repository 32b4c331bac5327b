package reshard

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/move/migrate"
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

// handover moves the windows of one route by MIGRATE.
type handover struct {
	*run
	route
	resuming      bool
	migrator      *migrate.Migrator
	traffic       *slotstats.Traffic
	claimer       claimer
	failoverWatch failoverWatch
	fanOut        int
	lastSlot      cluster.SlotSet // see lastSlotOf
	// hasOpened says that the source has accepted MIGRATING for this target.
	hasOpened bool

	// Slots that the target has claimed, by whether the source has been told.
	unreleased, released cluster.SlotSet
}

func (h *handover) move(ctx context.Context, w window) error {
	if err := h.migrator.RefreshLogin(ctx); err != nil {
		return err
	}
	// The target first: the source sends clients there as soon as it is told.
	h.noteOpened(w.slots)
	h.mu.Lock()
	closed := h.closed
	h.mu.Unlock()
	h.from.sent.Begin(ctx, h.mover.client, h.liveReplicas(h.source.ID), w.manifest, closed, w.slots.Intersect(slotsOf(h.plan.Unfinished)))
	if err := setslot.Apply(ctx, w.target, w.slots.Minus(marked(w.target.View.Importing, w.source.ID)), h.fanOut, setslot.Importing(w.source.ID)); err != nil {
		return err
	}
	h.migrator.BytesPerKey = max(w.bytesPerKey, 1)
	move := h.moveOneByOne
	if orphaned := w.slots.Intersect(w.source.Slots).IsZero(); orphaned || h.traffic.IsIdle(ctx) {
		move = h.moveTogether
	}
	err := move(ctx, w.slots)
	if err == nil {
		err = h.release(ctx)
	}
	h.checkResent(ctx)
	moved := w.with(h.released)
	h.released = cluster.SlotSet{}
	if h.noteClosed(moved); err != nil {
		return err
	}
	if err := h.checkArrival(ctx, w.target, moved.slots, w.manifest); err != nil {
		return err
	}
	return h.withdraw(ctx, w.slots.Minus(moved.slots))
}

// moveTogether opens all the slots at once, which is faster where no client can notice.
func (h *handover) moveTogether(ctx context.Context, slots cluster.SlotSet) error {
	held := slots.Intersect(h.source.Slots)
	if err := setslot.Apply(ctx, h.source, h.unmarked(held), h.fanOut, setslot.Migrating(h.target.ID)); err != nil {
		return err
	}
	if err := h.migrator.Drain(ctx, held, migrate.SourceWins); err != nil {
		return err
	}
	if err := h.failoverWatch.check(ctx, h.with(slots)); err != nil {
		return err
	}
	return h.claim(ctx, slots)
}

// moveOneByOne keeps only the slots of one burst open. After an interrupt it opens no more.
func (h *handover) moveOneByOne(ctx context.Context, slots cluster.SlotSet) error {
	if err := h.reopen(ctx, slots); err != nil {
		return err
	}
	databases, err := h.source.Databases(ctx)
	if err != nil {
		return err
	}
	database := append(databases, 0)[0]
	for _, part := range []cluster.SlotSet{slots.Minus(h.lastSlot), slots.Intersect(h.lastSlot)} {
		queue, err := h.migrator.Queue(ctx, database, part, migrate.SourceWins)
		if err != nil {
			return err
		}
		if len(databases) > 1 { // the others are listed only once a slot is open
			queue.SlotsPerBurst = 1
		}
		for !queue.Done() && h.opening(ctx).Err() == nil {
			if err := h.moveNext(ctx, queue, database); err != nil {
				return err
			}
		}
	}
	return nil
}

// opening ends when no more slots are to be opened. Those that may be open already get finished.
func (h *handover) opening(ctx context.Context) context.Context {
	if h.resuming {
		return ctx
	}
	return h.interrupt
}

// reopen marks at once the slots whose keys have begun to move. A source that has failed
// over has lost those markers, and tells clients that the keys do not exist.
func (h *handover) reopen(ctx context.Context, slots cluster.SlotSet) error {
	begun := h.session.InDoubt(slots)
	if h.resuming = h.resuming || !begun.IsZero(); h.resuming {
		counts, err := slotstats.CountForeign(ctx, h.target.Conn, h.target.Node, h.unmarked(slots))
		if err != nil {
			return err
		}
		begun = begun.Union(slotstats.Slots(counts))
	}
	return setslot.Apply(ctx, h.source, h.unmarked(begun), h.fanOut, setslot.Migrating(h.target.ID))
}

// moveNext opens the slots of the next burst, and returns when the target has claimed them.
func (h *handover) moveNext(ctx context.Context, queue *migrate.Queue, database int) error {
	burst, err := queue.Next(ctx)
	if err != nil {
		return err
	}
	isLast := !burst.NewSlots().Intersect(h.lastSlot).IsZero()
	release, taken := h.to.burstLimiter.take(h.opening(ctx), h.migrator.RoundTrip(), isLast)
	if !taken {
		return nil
	}
	defer release()
	if isLast {
		h.awaitClaimsRead(ctx, h.route)
	}
	for open, opened := burst.NewSlots(), time.Now(); ; {
		sent, err := h.send(ctx, queue, burst)
		if err != nil {
			return err
		}
		if !sent.Emptied.IsZero() {
			if err := h.migrator.Drain(ctx, sent.Emptied, migrate.SourceWins, database); err != nil {
				return err
			}
			if err := h.failoverWatch.checkIfNeeded(ctx, h.with(sent.Emptied), sent.After[0], opened); err != nil {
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

// send opens a burst's slots and sends it. It also releases the slots before, so that
// the source rewrites nodes.conf once for both.
func (h *handover) send(ctx context.Context, queue *migrate.Queue, burst migrate.Burst) (migrate.Sent, error) {
	opening, after := h.unmarked(burst.NewSlots()), []cluster.Command{clusterInfo}
	releases, opens := setslot.Commands(h.unreleased, setslot.Node(h.target.ID)), setslot.Commands(opening, setslot.Migrating(h.target.ID))
	// A pipeline goes on to MIGRATE even if the slot has stayed closed. So it is used only
	// once MIGRATING has worked, and never on Valkey, where it can time out on a replica.
	if !h.hasOpened || compat.ReplicatesSetSlot.On(h.source.Node) {
		if err := setslot.Send(ctx, h.source, slices.Concat(releases, opens), h.fanOut); err != nil {
			return migrate.Sent{}, err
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
			h.source, phrase.Slots(opening), openErr)
		h.noteLost(opening, failure)
	}
	return sent, cmp.Or(openErr, releaseErr, err)
}

// unmarked leaves out the slots that were open at the start. That lets a retry get
// further, where each SETSLOT can time out on a slow replica.
func (h *handover) unmarked(slots cluster.SlotSet) cluster.SlotSet {
	return slots.Minus(marked(h.source.View.Migrating, h.target.ID))
}

// claim closes slots on the target. That comes first, so that they have an owner if rcm
// dies before the source is told.
func (h *handover) claim(ctx context.Context, slots cluster.SlotSet) error {
	h.mu.Lock()
	h.claimed = h.claimed.Union(slots)
	empties := h.source.Slots.Minus(h.claimed).IsZero()
	h.mu.Unlock()
	if empties && compat.AnnouncesDemotion.On(h.source.Node) {
		h.announceLastSlots(ctx, h.with(slots))
	}
	h.gate.claiming.Lock()
	err := h.gate.pass(ctx, func() error {
		return h.sendEpochRaising(ctx, h.route, func() error { return h.claimer.claim(ctx, slots) })
	})
	if h.gate.claiming.Unlock(); err != nil {
		return err
	}
	h.unreleased = h.unreleased.Union(slots)
	if compat.BroadcastsClaims.On(h.target.Node) {
		return nil
	}
	err = h.release(ctx)
	h.announceToMasters(ctx, h.with(slots))
	return err
}

// release closes on the source the slots that the target has claimed.
func (h *handover) release(ctx context.Context) error {
	err := setslot.Apply(ctx, h.source, h.unreleased, h.fanOut, setslot.Node(h.target.ID))
	if err == nil {
		h.noteReleased()
	}
	return err
}

func (h *handover) noteReleased() {
	h.released, h.unreleased = h.released.Union(h.unreleased), cluster.SlotSet{}
}

// withdraw takes the target's marker from slots that the source has not opened.
func (h *handover) withdraw(ctx context.Context, slots cluster.SlotSet) error {
	if err := setslot.Apply(ctx, h.target, slots, h.fanOut, setslot.Stable); err != nil {
		return err
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.opened = h.opened.Minus(slots)
	return nil
}

// marked returns the slots whose marker names a peer.
func marked(markers map[cluster.Slot]cluster.NodeID, peer cluster.NodeID) cluster.SlotSet {
	var slots []cluster.Slot
	for slot, id := range markers {
		if id == peer {
			slots = append(slots, slot)
		}
	}
	return cluster.SlotsOf(slots...)
}
