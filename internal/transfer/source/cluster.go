package source

import (
	"cmp"
	"context"
	"fmt"

	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func (s *Source) openCluster(ctx context.Context, client *cluster.Client, given []cluster.Address) error {
	wait := nodestate.Wait{Needs: func(_ *cluster.Snapshot, n *cluster.Node) bool { return !n.Slots.IsZero() }}
	snapshot, err := wait.Observe(ctx, client, nil)
	if err == nil {
		err = cmp.Or(discover.RequireNoCopies(ctx, client, snapshot, given), wait.Require(snapshot))
	}
	if err != nil {
		return err
	}
	s.Kind, s.Name = Cluster, snapshot.Entry.String()
	s.Layout = func(ctx context.Context) (*layout.Layout, error) {
		snapshot, err := client.Observe(ctx)
		if err != nil {
			return nil, err
		}
		return layout.OfCluster(ctx, client, snapshot)
	}
	uncovered := cluster.AllSlots()
	for _, node := range snapshot.Masters() {
		if node.Slots.IsZero() && node.Info.Keys() == 0 {
			continue
		}
		if !node.Reachable() {
			return fmt.Errorf("the master of %s does not answer: %w", phrase.Slots(node.Slots), node.Err)
		}
		s.Parts = append(s.Parts, shard(node, client.Conn(node)))
		uncovered = uncovered.Minus(node.Slots)
	}
	if !uncovered.IsZero() {
		return advice.Errorf("no master serves %s; run: %s", phrase.Slots(uncovered), advice.Command{Name: "fix", Cluster: s.Name})
	}
	for _, node := range snapshot.Reachable() {
		if open := node.View.Open(); !open.IsZero() {
			s.Unsettled = advice.Errorf("%s is moving %s, whose keys could be missed; let that end, or run: %s", node, phrase.Slots(open), advice.Run("fix", node))
		}
	}
	return nil
}

func shard(node *cluster.Node, server cluster.Conn) Part {
	return Part{
		Name:   node.String(),
		Serves: func(_ int, key string) bool { return node.Slots.Has(cluster.KeySlot(key)) },
		Visit: func(ctx context.Context, read Reader) error {
			readErr := read(ctx, server)
			// SCAN silently misses a key that moves away before it is reached.
			view, err := server.View(ctx)
			if err == nil && !node.Slots.Minus(view.Own().Slots.Minus(view.Open())).IsZero() {
				return fmt.Errorf("slots left %s while it was read, so keys may be missing; run again when the source has settled", node)
			}
			return cmp.Or(readErr, err)
		},
	}
}
