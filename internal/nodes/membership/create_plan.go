package membership

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// CreateOptions say what cluster to make.
type CreateOptions struct {
	Replicas int
	Zones    placement.Zones
	// AllowLockedOut accepts replicas that lack the password to sync.
	AllowLockedOut bool
}

// Shard is a master with its slots and replicas.
type Shard struct {
	Master   *cluster.Node
	Slots    cluster.SlotSet
	Replicas []*cluster.Node
}

// Stage says how much of a plan the nodes show already.
type Stage string

// The stages.
const (
	NotStarted Stage = "not-started"
	HalfMade   Stage = "half-made"
	Made       Stage = "made" // nothing is left but to verify it
)

// CreatePlan is the layout of a new cluster.
type CreatePlan struct {
	Shards []Shard
	Stage  Stage
	// Missed are the goals of placement that it misses.
	Missed []placement.Risk
	Risks  []risk.Risk
	// LockedOut are the replicas that cannot sync until they get a masterauth.
	LockedOut []*cluster.Node

	follows map[*cluster.Node]gate.Verdict
}

// PlanCreate lays out a cluster on the candidates, or returns an [*UnfitError].
// Candidates that are part-way to such a cluster keep the roles that they have.
func PlanCreate(candidates []Candidate, options CreateOptions) (*CreatePlan, error) {
	plan, err := planCreate(candidates, options)
	if unfit, ok := errors.AsType[*UnfitError](err); ok && slices.ContainsFunc(candidates, Candidate.isInCluster) {
		var addresses []string
		for _, c := range candidates {
			addresses = append(addresses, c.Given.String())
		}
		unfit.remedy = advice.Textf("Some of these nodes are in a cluster already, and may hold its data. To bring back one that has returned empty, run: %s",
			advice.Command{Name: "fix", Cluster: strings.Join(addresses, ",")})
	}
	return plan, err
}

// isInCluster reports whether the server has peers, in a cluster with slots.
func (c Candidate) isInCluster() bool {
	return c.Err == nil && len(peersOf(c.Node)) > 0 && c.knowsOwners()
}

func planCreate(candidates []Candidate, options CreateOptions) (*CreatePlan, error) {
	usable, problems := distinct(candidates)
	masters := len(candidates) / (options.Replicas + 1)
	if masters > cluster.SlotCount {
		return nil, fmt.Errorf("%d masters are more than there are slots", masters)
	}
	nodes, facts := make([]*cluster.Node, len(usable)), gate.Facts{}
	for i, c := range usable {
		nodes[i], facts[c.Node.ID] = c.Node, c.Facts
	}
	if len(problems) > 0 {
		return nil, unfit(append(problems, leftovers(usable)...)...)
	}

	shards, err := freshLayout(nodes, options)
	if err != nil {
		return nil, err
	}
	if slices.ContainsFunc(shards, Shard.contradicted) {
		if shards = adoptedLayout(nodes, masters, options.Zones); shards == nil {
			return nil, mismatch(usable, masters)
		}
	}

	plan := &CreatePlan{Shards: shards, Stage: stageOf(shards, len(nodes)), Missed: placement.Risks(placed(shards, options.Zones))}
	if err := unfit(foreignState(usable)...); err != nil {
		return nil, err
	}
	if err := unfit(plan.gate(nodes, facts, options.AllowLockedOut)...); err != nil {
		return nil, err
	}
	return plan, nil
}

// gate has each master join the first, and each replica join and follow its master.
func (p *CreatePlan) gate(nodes []*cluster.Node, facts gate.Facts, allowLockedOut bool) (problems []error) {
	p.follows = map[*cluster.Node]gate.Verdict{}
	join := func(node, member *cluster.Node) {
		if p.Stage != Made {
			verdict, err := gate.Join(node, []*cluster.Node{member}, false, facts)
			p.Risks, problems = append(p.Risks, verdict.Risks...), append(problems, err)
		}
	}
	for _, shard := range p.Shards {
		join(shard.Master, p.Shards[0].Master)
		for _, replica := range shard.Replicas {
			join(replica, shard.Master)
			f, err := gate.Follow(&cluster.Snapshot{Entry: nodes[0]}, gate.Following{Node: replica, Master: shard.Master, AllowLockedOut: allowLockedOut}, facts)
			p.Risks, p.follows[replica], problems = append(p.Risks, f.Risks...), f.Verdict, append(problems, err)
			if f.LockedOut {
				p.LockedOut = append(p.LockedOut, replica)
			}
		}
	}
	return problems
}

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

func sameID(name cluster.Address, first *cluster.Node, c Candidate) error {
	if first.Info["run_id"] == c.Node.Info["run_id"] {
		return fmt.Errorf("%s is listed twice: %s is the same server", name, c.Given)
	}
	return fmt.Errorf("%s has the same node ID as %s, as after copying nodes.conf; CLUSTER RESET HARD gives it its own", c.Given, name)
}

func leftovers(candidates []Candidate) []error {
	problems := make([]error, len(candidates))
	for i, c := range candidates {
		problems[i] = c.Leftovers()
	}
	return problems
}

// foreignState finds what an interrupted create cannot have left: peers that are not
// listed, and keys on a node that does not serve yet. Keys elsewhere are accepted,
// since clients may write once the slots are covered.
func foreignState(candidates []Candidate) []error {
	listed := map[cluster.NodeID]bool{}
	for _, c := range candidates {
		listed[c.Node.ID] = true
	}
	problems := make([]error, len(candidates))
	for i, c := range candidates {
		peers, keys := peersOf(c.Node), c.Node.Info.Keys()
		if c.Node.IsReplica() || !c.Node.Slots.IsZero() && (len(peers) > 0 || len(candidates) == 1) {
			keys = 0
		}
		problems[i] = c.notEmpty(keys, cluster.SlotSet{}, slices.DeleteFunc(peers, func(m *cluster.Member) bool { return listed[m.ID] }))
	}
	return problems
}

// mismatch explains why nodes that are not empty cannot become the requested cluster.
func mismatch(candidates []Candidate, masters int) error {
	owners := 0
	for _, c := range candidates {
		if len(peersOf(c.Node)) != len(candidates)-1 || c.Node.Info["cluster_state"] != "ok" {
			return unfit(leftovers(candidates)...)
		}
		if !c.Node.Slots.IsZero() {
			owners++
		}
	}
	return fmt.Errorf("%s is not empty: these nodes are a cluster already, with %s where this command would make %d",
		candidates[0].Given, phrase.Count(owners, "master"), masters)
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
	// Rounding to the nearest slot gives the ranges that redis-cli gives.
	boundary := func(i int) int { return (2*i*cluster.SlotCount + len(layout)) / (2 * len(layout)) }
	shards := make([]Shard, len(layout))
	for i, shard := range layout {
		slots := cluster.SlotRange{First: cluster.Slot(boundary(i)), Last: cluster.Slot(boundary(i+1) - 1)}
		shards[i] = Shard{Master: byID[shard.Master.ID()], Slots: cluster.SlotsIn(slots)}
		for _, replica := range shard.Replicas {
			shards[i].Replicas = append(shards[i].Replicas, byID[replica.ID()])
		}
	}
	return shards, nil
}

// contradicted reports whether a node of the shard has taken another role.
func (s Shard) contradicted() bool {
	return s.Master.IsReplica() || !s.Master.Slots.IsZero() && !s.Master.Slots.Equal(s.Slots) ||
		slices.ContainsFunc(s.Replicas, func(n *cluster.Node) bool {
			return !n.Slots.IsZero() || n.IsReplica() && n.MasterID != s.Master.ID
		})
}

// adoptedLayout keeps the roles that the nodes have, as after a failover or from another tool. It
// returns nil unless there are as many masters as requested, and each slot has exactly one owner.
func adoptedLayout(nodes []*cluster.Node, masters int, zones placement.Zones) []Shard {
	var shards []Shard
	var covered cluster.SlotSet
	claims := 0
	for _, node := range nodes {
		if !node.Slots.IsZero() {
			shards = append(shards, Shard{Master: node, Slots: node.Slots})
			covered, claims = covered.Union(node.Slots), claims+node.Slots.Len()
		}
	}
	if len(shards) != masters || claims != cluster.SlotCount || covered.Len() != cluster.SlotCount {
		return nil
	}
	slices.SortFunc(shards, func(a, b Shard) int { return cmp.Compare(a.Slots.Ranges()[0].First, b.Slots.Ranges()[0].First) })
	for _, node := range nodes {
		if node.IsReplica() {
			i := slices.IndexFunc(shards, func(s Shard) bool { return s.Master.ID == node.MasterID })
			if i < 0 {
				return nil
			}
			shards[i].Replicas = append(shards[i].Replicas, node)
		}
	}
	for _, node := range nodes {
		if node.IsMaster() && node.Slots.IsZero() {
			i := placement.Neediest(placed(shards, zones), zones.Node(node))
			shards[i].Replicas = append(shards[i].Replicas, node)
		}
	}
	return shards
}

func placed(shards []Shard, zones placement.Zones) []placement.Shard {
	layout := make([]placement.Shard, len(shards))
	for i, shard := range shards {
		layout[i].Master = zones.Node(shard.Master)
		for _, replica := range shard.Replicas {
			layout[i].Replicas = append(layout[i].Replicas, zones.Node(replica))
		}
	}
	return layout
}

func stageOf(shards []Shard, size int) Stage {
	started, made := false, true
	for _, shard := range shards {
		for _, node := range append([]*cluster.Node{shard.Master}, shard.Replicas...) {
			hasRole, peers := node.IsReplica() || !node.Slots.IsZero(), len(peersOf(node))
			started = started || hasRole || peers > 0
			made = made && hasRole && peers == size-1
		}
	}
	switch {
	case made:
		return Made
	case started:
		return HalfMade
	}
	return NotStarted
}
