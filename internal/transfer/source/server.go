package source

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// OpenServer opens the first of the addresses that answers: a standalone
// server, a replica, or the whole cluster to which it belongs.
func OpenServer(ctx context.Context, login Login, addresses ...cluster.Address) (*Source, error) {
	src := &Source{}
	if err := src.detect(ctx, src.connect(login, addresses...), addresses); err != nil {
		src.Close()
		return nil, err
	}
	return src, nil
}

func (s *Source) detect(ctx context.Context, client *cluster.Client, addresses []cluster.Address) error {
	var failures []error
	for _, address := range addresses {
		_, err := client.Inspect(ctx, address)
		if err == nil {
			return s.openCluster(ctx, client, addresses)
		}
		if errors.Is(err, cluster.ErrSentinel) {
			return fmt.Errorf("%s is a Sentinel; write redis-sentinel://%[1]s/MASTER_NAME", address)
		}
		// A hosted server may hide CLUSTER altogether.
		if errors.Is(err, cluster.ErrStandalone) || compat.Barred(err) {
			return s.openStandalone(ctx, client.Dial(address), err)
		}
		failures = append(failures, err)
	}
	return errors.Join(failures...)
}

func (s *Source) openStandalone(ctx context.Context, server cluster.Conn, noCluster error) error {
	info, err := layout.Describe(ctx, server)
	if err != nil {
		return err
	}
	// Reading one node of a cluster would miss the other shards. Where INFO is denied, a node gives
	// itself away by refusing keys of two slots in one command.
	if info.Int("cluster_enabled") == 1 || info["cluster_enabled"] == "" && compat.Is(server.Do(ctx, "EXISTS", "a", "b").Err, compat.CrossSlot, compat.Moved) {
		return noCluster
	}
	s.Kind, s.Name, s.Parts = Standalone, server.Address().String(), []Part{s.PartOf(server)}
	s.Layout = func(ctx context.Context) (*layout.Layout, error) { return s.layoutOf(ctx, server) }
	if info["role"] == "master" || info["role"] == "" {
		return nil
	}
	s.Kind, s.Unmovable = Replica, readOnly
	switch master := info["master_host"] + ":" + info["master_port"]; {
	case info["master_link_status"] == "up":
	case info.Int("master_sync_in_progress") == 1 || info.Keys() == 0:
		return fmt.Errorf("%s is a replica that has not yet received the data of %s; wait for it, or import from that master", s.Name, master)
	default:
		s.Risks = append(s.Risks, risk.Risk{
			Code: Stale, Flag: risk.DataLoss, Remedy: "import from that master",
			Message: fmt.Sprintf("%s has lost its master %s, so it may lack writes, and hold keys that were deleted since", s.Name, master),
		})
	}
	return nil
}

// Stale is the risk of copying from a replica that has no link to its master.
const Stale risk.Code = "stale-source"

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
