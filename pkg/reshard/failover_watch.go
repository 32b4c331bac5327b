package reshard

import (
	"cmp"
	"context"
	"time"

	"github.com/rcm-cli/rcm/internal/move/migrate"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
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

func signsIn(infoReply cluster.Reply) failoverSigns { return signsOf(migrate.InfoIn(infoReply)) }

// checkIfNeeded skips the check if the source's CLUSTER INFO is recent and shows no change.
func (l *failoverWatch) checkIfNeeded(ctx context.Context, r route, infoReply cluster.Reply, opened time.Time) error {
	signs := signsIn(infoReply)
	if time.Since(l.checkedAt) <= trustFor {
		signs.currentEpoch = l.signs.currentEpoch
	}
	if infoReply.Err == nil && signs == l.signs && time.Since(opened) <= trustFor {
		return nil
	}
	return l.check(ctx, r)
}

// check fails if a failover has begun, or if the slots are not open on both nodes.
func (l *failoverWatch) check(ctx context.Context, r route) error {
	infoReply := r.source.Conn.Do(ctx, clusterInfo...)
	if infoReply.Err != nil {
		return infoReply.Err
	}
	// A manual failover starts by pausing writes, and this one, of no key, waits for its end.
	if err := nodestate.TryWrite(ctx, r.source.Conn); err != nil && !cluster.Refused(err) {
		return err
	}
	if err := checkUnchanged(ctx, r); err != nil {
		return err
	}
	l.signs, l.checkedAt = signsIn(infoReply), time.Now()
	return nil
}

func checkUnchanged(ctx context.Context, r route) error {
	views, err := each.Map([]cluster.Conn{r.source.Conn, r.target.Conn}, func(conn cluster.Conn) (*cluster.View, error) { return conn.View(ctx) })
	if err != nil {
		return err
	}
	source, target := views[0], views[1]
	if promoted := cmp.Or(r.from.promotedReplica(source), r.to.promotedReplica(source), r.from.promotedReplica(target), r.to.promotedReplica(target)); promoted != nil {
		return retryablef("%s has taken over from its master", promoted.Address)
	}
	if source.Own().Epoch != r.source.Epoch || target.Own().Epoch <= r.source.Epoch {
		return retryablef("the epoch of %s has changed", r.source)
	}
	for slot := range r.slots.All() {
		if target.Importing[slot] != r.source.ID || r.source.Slots.Has(slot) && source.Migrating[slot] != r.target.ID {
			return retryablef("slot %d is no longer open between %s and %s", slot, r.source, r.target)
		}
	}
	return nil
}
