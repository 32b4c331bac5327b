package target

import (
	"context"
	"errors"
	"fmt"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/replicas"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

type shard struct {
	*replicas.Watch
	master   *cluster.Node
	deletion gate.Verdict // on deleting from the source what the master has been given
}

// Replicas are those of every shard at some moment.
type Replicas []*shard

func owners(snapshot *cluster.Snapshot) []*cluster.Node {
	return snapshot.Filter(func(n *cluster.Node) bool { return n.IsMaster() && !n.Slots.IsZero() })
}

// DeletionRisks returns the risks of deleting keys from a source once the cluster has them.
func (c *Cluster) DeletionRisks() []risk.Risk {
	return list.FlatMap(owners(c.Snapshot), func(master *cluster.Node) []risk.Risk { return gate.DeleteCopied(c.Snapshot, master).Risks })
}

// Watch must be called before the first write. For dropHanging, see [replicas.Watch].
func (c *Cluster) Watch(ctx context.Context, notes replicas.Notes, consent *risk.Consent, dropHanging bool) {
	c.notes, c.consent = notes, consent
	c.shards = c.watchShards(ctx, c.Snapshot, owners(c.Snapshot)...)
	for _, s := range c.shards {
		s.DropHanging = dropHanging
		c.masterAt(s.master.Address).shard.Store(s)
	}
}

// watchShards leaves out, and names, each replica that is dead and flagged as failed.
func (c *Cluster) watchShards(ctx context.Context, snapshot *cluster.Snapshot, masters ...*cluster.Node) Replicas {
	for _, dead := range snapshot.Filter(gate.IsDead) {
		c.notes.Skipped(fmt.Sprintf("the replica %s has failed, so it does not have the keys", dead))
	}
	alive := *snapshot
	alive.Nodes = snapshot.Filter(func(n *cluster.Node) bool { return !gate.IsDead(n) })
	return cluster.AskAll(masters, func(master *cluster.Node) *shard {
		watch := replicas.NewWatch(ctx, c.Client, &alive, master, c.notes)
		watch.MasterTimeout = c.timeout
		return &shard{watch, master, gate.DeleteCopied(snapshot, master)}
	})
}

// Pace waits while any replica is far behind.
func (c *Cluster) Pace(ctx context.Context) error {
	for _, s := range c.shards {
		// If the master has failed, the next write gives a better error.
		if err := s.Pace(ctx); err != nil && !cluster.Transient(err) && !errors.Is(err, replicas.ErrDemoted) {
			return err
		}
	}
	return nil
}

// AdmitDeletion returns once a master's replicas have all that it has been given, so that no
// failover can lose a key that is then deleted from the source.
func (c *Cluster) AdmitDeletion(ctx context.Context, m *Master) error {
	if m.shard.Load() == nil { // it has got its first slots during the run
		snapshot, err := c.Client.Observe(ctx)
		if err != nil {
			return err
		}
		node := snapshot.Node(cluster.NodeID(m.Do(ctx, "CLUSTER", "MYID").Text()))
		if node == nil {
			return fmt.Errorf("%s has taken keys, and is not a known master of the cluster", m.Address())
		}
		m.shard.Store(c.watchShards(ctx, snapshot, node)[0])
	}
	s := m.shard.Load()
	if err := s.deletion.Admit(c.consent); err != nil {
		return err
	}
	if len(s.deletion.Risks) > 0 {
		return s.CatchUp(ctx)
	}
	return s.CatchUpAll(ctx)
}

// Confirm fails unless every master is still a master, and its replicas have its keys.
func (c *Cluster) Confirm(ctx context.Context) error {
	if err := errors.Join(cluster.AskAll(c.shards, func(s *shard) error { return c.confirmMaster(ctx, s.master) })...); err != nil {
		return err
	}
	return errors.Join(cluster.AskAll(c.shards, func(s *shard) error { return s.Confirm(ctx, s.master.Slots) })...)
}

// confirmMaster fails if a master has been replaced by its replica. A partitioned master goes on
// acknowledging writes that are then lost, and its clients see only a redirect afterwards.
func (c *Cluster) confirmMaster(ctx context.Context, master *cluster.Node) error {
	view, err := c.Client.Conn(master).WithTimeout(c.timeout).View(ctx)
	if err != nil {
		return fmt.Errorf("cannot confirm that a master still has its keys: %w", err)
	}
	if promoted := c.Snapshot.Node(view.Own().MasterID); promoted != nil && promoted.MasterID == master.ID {
		return fmt.Errorf("%s has failed over to %s, which may lack keys that it had confirmed", master, promoted)
	}
	return nil
}

// Replicas looks up the present replicas.
func (c *Cluster) Replicas(ctx context.Context) (Replicas, error) {
	snapshot, err := c.Client.Observe(ctx)
	if err != nil {
		return nil, err
	}
	return c.watchShards(ctx, snapshot, owners(snapshot)...), nil
}

// CatchUp returns once every replica has run all that its master has been given.
func (r Replicas) CatchUp(ctx context.Context) error {
	return list.DoAtOnce(r, func(s *shard) error { return s.CatchUpAll(ctx) })
}
