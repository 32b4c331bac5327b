package migrate

import (
	"cmp"
	"context"
	"time"

	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// A burst that takes longer than this may have waited for a node that was being replaced.
const trustFor = 100 * time.Millisecond

// clusterInfo is cheap enough to follow every burst, unlike CLUSTER NODES.
var clusterInfo = cluster.Command{"CLUSTER", "INFO"}

// failoverWatch watches for a failover in the moment before slots are claimed.
type failoverWatch struct {
	signs     failoverSigns
	checkedAt time.Time
}

type failoverSigns struct {
	// These change when the source is replaced, or is asked to step down.
	ownEpoch, manualFailovers int64
	// This rises with any failover, but also whenever one of several targets claims a slot.
	currentEpoch int64
}

func signsOf(info cluster.Info) failoverSigns {
	return failoverSigns{info.Int("cluster_my_epoch"), info.Int("cluster_stats_messages_mfstart_received"), info.Int("cluster_current_epoch")}
}

func signsIn(infoReply cluster.Reply) failoverSigns { return signsOf(pipeline.Info(infoReply)) }

// checkIfNeeded skips the check if the source's CLUSTER INFO is recent and shows no change.
func (w *failoverWatch) checkIfNeeded(ctx context.Context, r method.Route, infoReply cluster.Reply, opened time.Time) error {
	signs := signsIn(infoReply)
	if time.Since(w.checkedAt) <= trustFor {
		signs.currentEpoch = w.signs.currentEpoch
	}
	if infoReply.Err == nil && signs == w.signs && time.Since(opened) <= trustFor {
		return nil
	}
	return w.check(ctx, r)
}

// check fails if a failover has begun, or if the slots are not open on both nodes.
func (w *failoverWatch) check(ctx context.Context, r method.Route) error {
	infoReply := r.Source.Conn.Do(ctx, clusterInfo...)
	if infoReply.Err != nil {
		return infoReply.Err
	}
	// A manual failover starts by pausing writes, so a write that changes nothing waits for its end.
	if err := nodestate.TryWrite(ctx, r.Source.Conn); err != nil && !cluster.Refused(err) {
		return err
	}
	if err := checkUnchanged(ctx, r); err != nil {
		return err
	}
	w.signs, w.checkedAt = signsIn(infoReply), time.Now()
	return nil
}

func checkUnchanged(ctx context.Context, r method.Route) error {
	views, err := each.Map([]cluster.Conn{r.Source.Conn, r.Target.Conn}, func(conn cluster.Conn) (*cluster.View, error) { return conn.View(ctx) })
	if err != nil {
		return err
	}
	source, target := views[0], views[1]
	for _, view := range views {
		if promoted := cmp.Or(successorIn(view, r.Source), successorIn(view, r.Target)); promoted != nil {
			return method.Retryf("%s has taken over from its master", promoted.Address)
		}
	}
	if source.Own().Epoch != r.Source.Epoch || target.Own().Epoch <= r.Source.Epoch {
		return method.Retryf("the epoch of %s has changed", r.Source)
	}
	for slot := range r.Slots.All() {
		if target.Importing[slot] != r.Source.ID || r.Source.Slots.Has(slot) && source.Migrating[slot] != r.Target.ID {
			return method.Retryf("slot %d is no longer open between %s and %s", slot, r.Source, r.Target)
		}
	}
	return nil
}

// successorIn returns another node of a master's shard that a view shows as a master with
// slots: the first sign of a failover.
func successorIn(view *cluster.View, master endpoint.Endpoint) *cluster.Member {
	known := view.Member(master.ID)
	for _, id := range master.Shard {
		if member := view.Member(id); member != nil && id != master.ID && member.IsMaster() && !member.Slots.IsZero() && (known == nil || member.Epoch > known.Epoch) {
			return member
		}
	}
	return nil
}
