package migrate

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/move/arrival"
	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Some servers run a transaction that has PUBLISH in an open slot even if its keys have left, and
// its writes are then lost. So where clients publish, the source's writes are held while a slot is
// open. The pause would hold MIGRATE too, so each slot goes in one, between the end of one pause and
// the start of the next.

const (
	publishLosesWrites risk.Code = "publish-loses-writes"

	// If rcm dies, writes wait this long.
	holdFor = time.Second
	// A slot with more keys would block its source for about a second.
	maxHeldKeys = 200_000
)

// publishes returns how often clients have published on a node that has the fault.
func publishes(ctx context.Context, node endpoint.Endpoint) (calls, transactions int64) {
	if !compat.PublishSkipsRedirect.On(node.Node) {
		return 0, 0
	}
	stats, _ := node.Conn.Info(ctx, "commandstats") // a node that does not answer fails the next step
	return stats.IntPart("cmdstat_publish", "calls") + stats.IntPart("cmdstat_spublish", "calls"), stats.IntPart("cmdstat_exec", "calls")
}

// refusesPause returns why a node's writes cannot be held, or nil.
func refusesPause(ctx context.Context, node endpoint.Endpoint) error {
	return pipeline.Rehearse(ctx, node.Conn, pipeline.Pause(0), pipeline.Unpause)
}

// publishRisks finds the slots in which the source's writes cannot be held.
func publishRisks(ctx context.Context, routes []method.Route) []risk.Risk {
	source := routes[0].Source
	if calls, _ := publishes(ctx, source); calls == 0 {
		return nil
	}
	var big []cluster.Slot
	for _, r := range routes {
		big = append(big, slices.DeleteFunc(slices.Collect(r.Slots.All()), func(slot cluster.Slot) bool { return r.Counts[slot] <= maxHeldKeys })...)
	}
	why, remedy := fmt.Sprintf("there are too many keys in %s to hold its writes meanwhile", phrase.Slots(cluster.SlotsOf(big...))), ""
	if err := refusesPause(ctx, source); err != nil {
		why, remedy = fmt.Sprintf("its writes cannot be held (%v)", err), "allow CLIENT PAUSE and CLIENT UNPAUSE there"
	} else if big == nil {
		return nil
	}
	return []risk.Risk{{
		Code: publishLosesWrites, Flag: risk.DataLoss, Subject: string(source.ID), Remedy: remedy,
		Message: fmt.Sprintf("clients publish on %s, which loses the writes of a transaction with PUBLISH during MIGRATE, and %s", source, why),
	}}
}

// guard decides whether a window's slots are held. Its check fails the run if the first
// PUBLISH came during a window that was not.
func (h *handover) guard(ctx context.Context, w method.Window) (check func()) {
	calls, transactions := publishes(ctx, h.Source)
	tooBig := slices.ContainsFunc(slices.Collect(w.Slots.All()), func(slot cluster.Slot) bool { return h.Counts[slot] > maxHeldKeys })
	h.migrator.holds = calls > 0 && !tooBig && refusesPause(ctx, h.Source) == nil
	return func() {
		if h.migrator.resume(ctx); calls > 0 {
			return
		}
		if calls, now := publishes(ctx, h.Source); calls > 0 && now > transactions {
			h.lostToPublish(w.Slots, "clients began to publish")
		}
	}
}

func (h *handover) lostToPublish(slots cluster.SlotSet, cause string) {
	h.Report.Lost(slots, fmt.Errorf("writes may be lost in %s: %s while keys left %s, which runs a transaction with PUBLISH even so",
		arrival.NameSlots(slots), cause, h.Source))
}

// write sends commands to the source that its pause would hold, and then those in after.
func (m *Migrator) write(ctx context.Context, conn cluster.Conn, commands []cluster.Command, after ...cluster.Command) cluster.Replies {
	if !m.holds {
		return conn.Pipeline(ctx, slices.Concat(commands, after)...)
	}
	replies := conn.Pipeline(ctx, slices.Concat([]cluster.Command{pipeline.Unpause}, commands, []cluster.Command{pipeline.Pause(holdFor)}, after)...)
	m.heldSince = time.Now()
	return slices.Delete(replies[1:], len(commands), len(commands)+1)
}

// resume ends the source's pause, which otherwise ends by itself.
func (m *Migrator) resume(ctx context.Context) {
	if !m.heldSince.IsZero() {
		m.source.Conn.Do(ctx, pipeline.Unpause...)
	}
	m.heldSince = time.Time{}
}

// resumeAfterClaim lets writes go on once the source redirects them. It learns of the claim from the
// target, since Valkey's pause holds SETSLOT.
func (h *handover) resumeAfterClaim(ctx context.Context, slots cluster.SlotSet) {
	since := h.migrator.heldSince
	if since.IsZero() {
		return
	}
	_ = poll.Schedule{Interval: 200 * time.Microsecond, MaxInterval: 5 * time.Millisecond, Timeout: holdFor}.While(ctx, func() bool { // the time is checked below
		view, err := h.Source.Conn.View(ctx)
		return err == nil && !view.Own().Slots.Intersect(slots).IsZero()
	})
	if time.Since(since) >= holdFor {
		h.lostToPublish(slots, "the pause ran out")
	}
	h.migrator.resume(ctx)
}
