package transfer

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/server/replicas"
	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// shard is a master of the target that has slots.
type shard struct {
	master   *master
	slots    cluster.SlotSet
	replicas *replicas.Watch
	// deletion is the verdict on deleting from the source what the master has been given.
	deletion gate.Verdict
}

// watchShards leaves out, and names, each replica that is dead and flagged as failed.
func (t *target) watchShards(ctx context.Context, snapshot *cluster.Snapshot, masters []*cluster.Node, tally *Tally) []shard {
	notes := replicas.Notes{Waiting: tally.once(tally.observer.Waiting), Skipped: tally.once(tally.observer.Unconfirmed)}
	for _, dead := range snapshot.Filter(gate.IsDead) {
		notes.Skipped(fmt.Sprintf("the replica %s has failed, so it does not have the keys", dead))
	}
	alive := *snapshot
	alive.Nodes = snapshot.Filter(func(n *cluster.Node) bool { return !gate.IsDead(n) })
	return cluster.AskAll(masters, func(master *cluster.Node) shard {
		watch := replicas.NewWatch(ctx, t.client, &alive, master, notes)
		watch.MasterTimeout = t.timeout
		return shard{t.masterAt(master.Address), master.Slots, watch, gate.DeleteCopied(snapshot, master)}
	})
}

func owners(snapshot *cluster.Snapshot) []*cluster.Node {
	return snapshot.Filter(func(n *cluster.Node) bool { return n.IsMaster() && !n.Slots.IsZero() })
}

// admitDeletion returns once a master's replicas have all that it has been given, so that no
// failover can lose a key that is then deleted from the source.
func (j *job) admitDeletion(ctx context.Context, m *master) error {
	s, err := j.shardOf(ctx, m)
	if err = cmp.Or(err, s.deletion.Admit(j.Consent)); err != nil {
		return err
	}
	if len(s.deletion.Risks) > 0 {
		return s.replicas.CatchUp(ctx)
	}
	return s.replicas.CatchUpAll(ctx)
}

func (j *job) shardOf(ctx context.Context, m *master) (shard, error) {
	if i := slices.IndexFunc(j.shards, func(s shard) bool { return s.master == m }); i >= 0 {
		return j.shards[i], nil
	}
	if known, ok := j.joined.Load(m); ok {
		return known.(shard), nil
	}
	snapshot, err := j.target.client.Observe(ctx)
	if err != nil {
		return shard{}, err
	}
	node := snapshot.Node(cluster.NodeID(m.conn.Do(ctx, "CLUSTER", "MYID").Text()))
	if node == nil {
		return shard{}, fmt.Errorf("%s has taken keys, and is not a known master of the cluster", m.conn.Address())
	}
	s := j.target.watchShards(ctx, snapshot, []*cluster.Node{node}, j.tally)[0]
	j.joined.Store(m, s)
	return s, nil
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

// Replicas looks up the target's replicas.
func (m *Mirror) Replicas(ctx context.Context) (Replicas, error) {
	snapshot, err := m.target.client.Observe(ctx)
	if err != nil {
		return Replicas{}, err
	}
	return Replicas{m.target.watchShards(ctx, snapshot, owners(snapshot), m.tally)}, nil
}

// CatchUp returns once every replica has run all that its master has been given.
func (r Replicas) CatchUp(ctx context.Context) error {
	return each.Do(r.shards, func(s shard) error { return s.replicas.CatchUpAll(ctx) })
}
