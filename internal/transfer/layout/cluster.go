package layout

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// masters are those of a cluster. Slots may move among them.
type masters struct {
	client *cluster.Client
	nodes  []*cluster.Node
	index  map[cluster.NodeID]int
	owners [cluster.SlotCount]atomic.Int32
}

// OfCluster returns the layout of a cluster's masters, with or without slots.
func OfCluster(ctx context.Context, client *cluster.Client, snapshot *cluster.Snapshot) (*Layout, error) {
	m := &masters{client: client, nodes: snapshot.LiveMasters(), index: map[cluster.NodeID]int{}}
	l := &Layout{
		Owner:    func(key string) int { return int(m.owners[cluster.KeySlot(key)].Load()) },
		Confirm:  m.confirm,
		Replicas: m.replicas,
		sharded:  true,
		Find: func(address cluster.Address) int {
			node, _ := snapshot.Find(address.String()) // nil is no master either
			return slices.Index(m.nodes, node)
		},
	}
	uncovered := cluster.AllSlots()
	for i, node := range m.nodes {
		l.Servers, m.index[node.ID] = append(l.Servers, NewServer(client.Conn(node), node.Info)), i
		uncovered = uncovered.Minus(node.Slots)
	}
	if !uncovered.IsZero() {
		return nil, advice.Errorf("no master that answers serves %s; see: %s", phrase.Slots(uncovered), advice.Run("check", snapshot.Entry))
	}
	const setting, byDefault = "cluster-node-timeout", 15_000
	settings, _ := l.Servers[0].Config(ctx, setting) // without it, the default is the best guess
	l.FailoverAfter = time.Duration(cmp.Or(settings.Int(setting), byDefault)) * time.Millisecond
	for _, node := range m.nodes {
		if err := m.learn(node.View); err != nil {
			return nil, err
		}
	}
	return l, nil
}

// confirm asks only the masters, so that a dead replica does not hold it up. A master that was
// replaced while it was cut off does not know that, but the other masters do.
func (m *masters) confirm(ctx context.Context) error {
	return firstChange(cluster.AskAll(m.nodes, func(node *cluster.Node) error {
		view, err := m.client.Conn(node).View(ctx)
		if err != nil {
			return err
		}
		return m.learn(view)
	}))
}

func (m *masters) replicas(ctx context.Context) (replicas []Replica, err error) {
	snapshot, err := m.client.Observe(ctx)
	if err != nil {
		return nil, err
	}
	for _, node := range snapshot.Filter((*cluster.Node).IsReplica) {
		replicas = append(replicas, Replica{m.client.Conn(node), node.Info, node.Err})
	}
	return replicas, nil
}

// learn takes a master's slots from its view. It fails if that shows keys on another node.
func (m *masters) learn(view *cluster.View) error {
	receivers := slices.Collect(maps.Values(view.Migrating))
	for _, member := range view.Members {
		if _, known := m.index[member.ID]; !known && (!member.Slots.IsZero() || slices.Contains(receivers, member.ID)) {
			return ChangedError(fmt.Sprintf("%s is taking over slots", member.Address))
		}
	}
	owner := int32(m.index[view.Self])
	for slot := range view.Own().Slots.All() {
		m.owners[slot].Store(owner)
	}
	return nil
}

// Placement returns a text that differs once a key has moved between a cluster's masters.
func (l *Layout) Placement(ctx context.Context) (string, error) {
	parts, err := each.Map(l.Servers, func(server Server) (string, error) {
		view, err := server.View(ctx)
		if err != nil {
			return "", err
		}
		info, err := Describe(ctx, server.Conn, "commandstats")
		return fmt.Sprint(view.Own().Slots, view.Open(), info.Part("cmdstat_migrate", "calls")), err
	})
	return strings.Join(parts, "\n"), err
}
