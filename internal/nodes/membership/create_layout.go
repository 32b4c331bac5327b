package membership

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// distinct sets aside the candidates that did not answer or that repeat another.
func distinct(candidates []Candidate) (usable []Candidate, problems []error) {
	given, byID := map[cluster.Address]bool{}, map[cluster.NodeID]Candidate{}
	for _, c := range candidates {
		switch {
		case given[c.Given]:
			problems = append(problems, fmt.Errorf("%s is listed twice", c.Given))
		case c.Err != nil:
			problems = append(problems, c.Err)
		case byID[c.Node.ID].Node != nil:
			problems = append(problems, sameID(byID[c.Node.ID].Given, byID[c.Node.ID].Node, c))
		default:
			usable, byID[c.Node.ID] = append(usable, c), c
		}
		given[c.Given] = true
	}
	return usable, problems
}

// foreignState finds what an interrupted create cannot have left behind: peers that are not among the
// candidates, and keys on a node that does not serve yet. A node that serves may have keys, since
// clients can write as soon as the slots are covered.
func foreignState(candidates []Candidate) []error {
	listed := map[cluster.NodeID]bool{}
	for _, c := range candidates {
		listed[c.Node.ID] = true
	}
	return list.Map(candidates, func(c Candidate) error {
		peers, keys := peersOf(c.Node), c.Node.Info.Keys()
		if c.Node.IsReplica() || !c.Node.Slots.IsZero() && (len(peers) > 0 || len(candidates) == 1) {
			keys = 0
		}
		return c.notEmpty(keys, cluster.SlotSet{}, list.Filter(peers, func(m cluster.Member) bool { return !listed[m.ID] }))
	})
}

// mismatch explains why nodes that are not empty cannot become the requested cluster.
func mismatch(candidates []Candidate, masters int) []error {
	if slices.ContainsFunc(candidates, func(c Candidate) bool {
		return len(peersOf(c.Node)) != len(candidates)-1 || c.Node.Info["cluster_state"] != "ok"
	}) {
		return list.Map(candidates, Candidate.Leftovers)
	}
	owners := list.Filter(candidates, func(c Candidate) bool { return hasSlots(c.Node) })
	return []error{fmt.Errorf("%s is not empty: these nodes are a cluster already, with %s where this command would make %d",
		candidates[0].Given, phrase.Count(len(owners), "master"), masters)}
}

func freshLayout(nodes []*cluster.Node, options CreateOptions) ([]Shard, error) {
	places, byID := make([]placement.Node, len(nodes)), map[cluster.NodeID]*cluster.Node{}
	for i, node := range nodes {
		places[i], byID[node.ID] = options.Zones.Node(node), node
	}
	layout, err := placement.Create(places, options.Replicas)
	if err != nil {
		return nil, err
	}
	// Rounding to the nearest slot gives the ranges that operators know, such as 0-5460 and 5461-10922.
	boundary := func(i int) int { return (2*i*cluster.SlotCount + len(layout)) / (2 * len(layout)) }
	shards := make([]Shard, len(layout))
	for i, shard := range layout {
		slots := cluster.SlotRange{First: cluster.Slot(boundary(i)), Last: cluster.Slot(boundary(i+1) - 1)}
		replicas := list.Map(shard.Replicas, func(n placement.Node) *cluster.Node { return byID[n.ID()] })
		shards[i] = Shard{Master: byID[shard.Master.ID()], Slots: cluster.SlotsIn(slots), Replicas: replicas}
	}
	return shards, nil
}

// contradicted reports whether a node already has a role or slots other than those planned for it.
func (s Shard) contradicted() bool {
	return s.Master.IsReplica() || !s.Master.Slots.IsZero() && !s.Master.Slots.Equal(s.Slots) ||
		slices.ContainsFunc(s.Replicas, func(n *cluster.Node) bool { return hasSlots(n) || n.IsReplica() && n.MasterID != s.Master.ID })
}

// adoptedLayout keeps the roles that the nodes have already, as after a failover or from another tool.
// It returns nil unless there are as many masters as requested, and each slot has exactly one owner.
func adoptedLayout(nodes []*cluster.Node, masters int, zones placement.Zones) []Shard {
	shards := list.Map(list.Filter(nodes, hasSlots), func(n *cluster.Node) Shard { return Shard{Master: n, Slots: n.Slots} })
	claims := list.Sum(shards, func(s Shard) int { return s.Slots.Len() })
	if len(shards) != masters || claims != cluster.SlotCount || !covers(nodes) {
		return nil
	}
	slices.SortFunc(shards, func(a, b Shard) int { return cmp.Compare(a.Slots.Ranges()[0].First, b.Slots.Ranges()[0].First) })
	for _, node := range list.Filter(nodes, (*cluster.Node).IsReplica) {
		i := slices.IndexFunc(shards, func(s Shard) bool { return s.Master.ID == node.MasterID })
		if i < 0 {
			return nil
		}
		shards[i].Replicas = append(shards[i].Replicas, node)
	}
	for _, node := range nodes {
		if node.IsMaster() && node.Slots.IsZero() {
			i := placement.Neediest(placed(shards, zones), zones.Node(node))
			shards[i].Replicas = append(shards[i].Replicas, node)
		}
	}
	return shards
}

// placed describes the shards to package placement.
func placed(shards []Shard, zones placement.Zones) []placement.Shard {
	return list.Map(shards, func(s Shard) placement.Shard {
		return placement.Shard{Master: zones.Node(s.Master), Replicas: list.Map(s.Replicas, zones.Node)}
	})
}
