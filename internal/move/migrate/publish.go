package migrate

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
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
	// A listing for a slot that is held has up to this many keys.
	maxHeldKeys = 1 << 17
)

// publishing is what a node's statistics show of its clients. It is zero on a node without the fault.
type publishing struct{ messages, transactions int64 }

func publishingOn(ctx context.Context, node endpoint.Endpoint) publishing {
	if !compat.PublishSkipsRedirect.On(node.Node) {
		return publishing{}
	}
	stats, _ := node.Conn.Info(ctx, "commandstats") // a node that does not answer fails the next step
	return publishing{compat.Publishes(stats), stats.IntPart("cmdstat_exec", "calls")}
}

// since reports whether a transaction with PUBLISH may have run between two readings.
func (p publishing) since(earlier publishing) bool {
	return p.messages > earlier.messages && p.transactions > earlier.transactions
}

// canHold reports whether one MIGRATE of a whole slot blocks its source for a tolerable time.
func canHold(source endpoint.Endpoint, keys, bytes int64) bool {
	stall, _ := Options{}.openTime(keys, bytes, 0)
	return keys <= 1 || stall <= min(holdFor, source.NodeTimeout()/4)
}

// refusesPause returns why a node's writes cannot be held, or nil.
func refusesPause(ctx context.Context, node endpoint.Endpoint) error {
	return pipeline.Rehearse(ctx, node.Conn, pipeline.Pause(0), pipeline.Unpause)
}

// publishRisks finds out whether a source's writes are to be held, and whether they can be.
func (m *Method) publishRisks(ctx context.Context, routes []method.Route, big []method.BigSlot) []risk.Risk {
	source := routes[0].Source
	if !publishingOn(ctx, source).since(publishing{}) {
		return nil
	}
	var unheld []cluster.Slot
	refusal := refusesPause(ctx, source)
	for i, slot := range big {
		if big[i].Stalls = refusal == nil && canHold(source, slot.Keys, slot.Bytes); !big[i].Stalls {
			unheld = append(unheld, slot.Slot)
		}
	}
	why, remedy := fmt.Sprintf("there is too much in %s to hold its writes meanwhile", phrase.Slots(cluster.SlotsOf(unheld...))), ""
	if refusal != nil {
		why, remedy = fmt.Sprintf("its writes cannot be held (%v)", refusal), "allow CLIENT PAUSE and CLIENT UNPAUSE there"
	} else if unheld == nil {
		return nil
	}
	m.atRisk.Store(source.ID, true)
	return []risk.Risk{{
		Code: publishLosesWrites, Flag: risk.DataLoss, Subject: string(source.ID), Remedy: remedy,
		Message: fmt.Sprintf("clients publish on %s, which loses the writes of a transaction with PUBLISH during MIGRATE, and %s", source, why),
	}}
}

// guard decides whether a window's slots are held. Its check fails the run if they were not,
// clients published meanwhile, and nobody has accepted that.
func (h *handover) guard(ctx context.Context, w method.Window) (check func()) {
	before := publishingOn(ctx, h.Source)
	h.holds = before.since(publishing{}) && refusesPause(ctx, h.Source) == nil &&
		(w.Slots.Len() > 1 || canHold(h.Source, slotstats.Total(w.Manifest.Counts), w.Bytes)) // a big slot is a window of its own
	return func() {
		if h.resume(ctx); !h.holds && !h.accepted && publishingOn(ctx, h.Source).since(before) {
			h.Report.Lost(w.Slots, method.LostToPublish(w.Slots, h.Source, "clients began to publish"))
		}
	}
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
		m.Source.Conn.Do(ctx, pipeline.Unpause...)
	}
	m.heldSince = time.Time{}
}

// resumeAfterClaim lets writes go on once the source redirects them. It learns of the claim from the
// target, since Valkey's pause holds SETSLOT.
func (h *handover) resumeAfterClaim(ctx context.Context, slots cluster.SlotSet) {
	since := h.heldSince
	if since.IsZero() {
		return
	}
	_ = poll.Schedule{Interval: 200 * time.Microsecond, MaxInterval: 5 * time.Millisecond, Timeout: holdFor}.While(ctx, func() bool { // the time is checked below
		view, err := h.Source.Conn.View(ctx)
		return err == nil && !view.Own().Slots.Intersect(slots).IsZero()
	})
	if time.Since(since) >= holdFor {
		h.Report.Lost(slots, method.LostToPublish(slots, h.Source, "the pause ran out"))
	}
	h.resume(ctx)
}
