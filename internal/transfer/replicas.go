package transfer

import (
	"context"
	"sync"

	"github.com/rcm-cli/rcm/internal/replicas"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// shard is a master of the target that has replicas.
type shard struct {
	slots    cluster.SlotSet
	replicas *replicas.Watch
}

func (t *target) watchShards(ctx context.Context, observer Observer) []shard {
	var said sync.Map
	once := func(say func(string)) func(string) {
		return func(text string) {
			if _, repeated := said.LoadOrStore(text, true); !repeated && say != nil {
				say(text)
			}
		}
	}
	notes := replicas.Notes{Waiting: once(observer.Waiting), Skipped: once(observer.Unconfirmed)}
	owners := t.snapshot.Filter(func(n *cluster.Node) bool { return !n.Slots.IsZero() && len(t.snapshot.Replicas(n.ID)) > 0 })
	return cluster.AskAll(owners, func(owner *cluster.Node) shard {
		watch := replicas.NewWatch(ctx, t.client, t.snapshot, owner, notes)
		watch.MasterTimeout = t.timeout
		return shard{owner.Slots, watch}
	})
}
