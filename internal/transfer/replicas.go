package transfer

import (
	"context"
	"fmt"

	"github.com/rcm-cli/rcm/internal/each"
	"github.com/rcm-cli/rcm/internal/nodestate"
	"github.com/rcm-cli/rcm/internal/replicas"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// shard is a master of the target that has replicas.
type shard struct {
	slots    cluster.SlotSet
	replicas *replicas.Watch
}

func (t *target) watchShards(ctx context.Context, snapshot *cluster.Snapshot, tally *Tally) []shard {
	notes := replicas.Notes{Waiting: tally.once(tally.observer.Waiting), Skipped: tally.once(tally.observer.Unconfirmed)}
	owners := snapshot.Filter(func(n *cluster.Node) bool { return !n.Slots.IsZero() && len(snapshot.Replicas(n.ID)) > 0 })
	return cluster.AskAll(owners, func(owner *cluster.Node) shard {
		watch := replicas.NewWatch(ctx, t.client, snapshot, owner, notes)
		watch.MasterTimeout = t.timeout
		return shard{owner.Slots, watch}
	})
}

func (t *Tally) once(say func(string)) func(string) {
	return func(text string) {
		if _, repeated := t.said.LoadOrStore(text, true); !repeated && say != nil {
			say(text)
		}
	}
}

// Replicas are those of the target at some moment.
type Replicas struct{ shards []shard }

// Replicas looks up the target's replicas. It leaves out, and names, each that is dead and
// that the cluster has flagged as failed.
func (m *Mirror) Replicas(ctx context.Context) (Replicas, error) {
	snapshot, err := m.target.client.Observe(ctx)
	if err != nil {
		return Replicas{}, err
	}
	alive := *snapshot
	alive.Nodes = snapshot.Filter(func(n *cluster.Node) bool {
		dead := n.IsReplica() && n.Flags.Has(cluster.FlagFailed) && nodestate.Of(n) == nodestate.Down && !nodestate.Hangs(n)
		if dead {
			m.tally.once(m.tally.observer.Unconfirmed)(fmt.Sprintf("the replica %s has failed, so it does not have the keys", n))
		}
		return !dead
	})
	return Replicas{m.target.watchShards(ctx, &alive, m.tally)}, nil
}

// CatchUp returns once every replica has run all that its master has been given.
func (r Replicas) CatchUp(ctx context.Context) error {
	return each.Do(r.shards, func(s shard) error { return s.replicas.CatchUpAll(ctx) })
}
