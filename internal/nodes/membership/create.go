package membership

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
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

	epoch int // for a master that has no slots yet
}

// Stage says how much of a plan an earlier run has carried out.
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
	// Missed are the goals of placement that the layout does not reach.
	Missed []placement.Risk
	Risks  []risk.Risk
	// LockedOut are the replicas that cannot sync until they get a masterauth.
	LockedOut []*cluster.Node

	roles []role
}

// PlanCreate lays out a cluster on the candidates. Those that are part-way to such a cluster keep their roles.
func PlanCreate(candidates []Candidate, options CreateOptions) (*CreatePlan, error) {
	remedy := remedyFor(candidates)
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
		return nil, unfit(remedy, append(problems, list.Map(usable, Candidate.Leftovers)...)...)
	}

	shards, err := freshLayout(nodes, options)
	if err != nil {
		return nil, err
	}
	if slices.ContainsFunc(shards, Shard.contradicted) {
		if shards = adoptedLayout(nodes, masters, options.Zones); shards == nil {
			return nil, unfit(remedy, mismatch(usable, masters)...)
		}
	}

	plan := &CreatePlan{Shards: shards, Stage: stageOf(nodes), Missed: placement.Risks(placed(shards, options.Zones))}
	objections := plan.assignRoles(nodes[0], facts, options.AllowLockedOut)
	return plan, cmp.Or(unfit(remedy, foreignState(usable)...), unfit(remedy, objections...))
}

func remedyFor(candidates []Candidate) advice.Text {
	if !slices.ContainsFunc(candidates, func(c Candidate) bool { return c.Err == nil && len(peersOf(c.Node)) > 0 && c.knowsOwners() }) {
		return howToEmpty
	}
	addresses := list.Map(candidates, func(c Candidate) string { return c.Given.String() })
	return advice.Textf("Some of these nodes are in a cluster already, and may hold its data. To bring back one that has returned empty, run: %s",
		advice.Command{Name: "fix", Cluster: strings.Join(addresses, ",")})
}

// assignRoles gates each node in its role: a master joins the first master, and a replica joins and follows its own.
func (p *CreatePlan) assignRoles(entry *cluster.Node, facts gate.Facts, allowLockedOut bool) (problems []error) {
	join := func(r role, member *cluster.Node) {
		p.roles = append(p.roles, r)
		if p.Stage != Made {
			verdict, err := gate.Join(r.node, []*cluster.Node{member}, false, facts)
			p.Risks, problems = append(p.Risks, verdict.Risks...), append(problems, err)
		}
	}
	for _, shard := range p.Shards {
		join(role{node: shard.Master, joining: true}, p.Shards[0].Master)
		for _, replica := range shard.Replicas {
			f, err := gate.Follow(&cluster.Snapshot{Entry: entry}, gate.Following{Node: replica, Master: shard.Master, AllowLockedOut: allowLockedOut}, facts)
			join(roleOf(f, true), shard.Master)
			p.Risks, problems = append(p.Risks, f.Risks...), append(problems, err)
			if f.LockedOut {
				p.LockedOut = append(p.LockedOut, replica)
			}
		}
	}
	return problems
}

func stageOf(nodes []*cluster.Node) Stage {
	hasRole := func(n *cluster.Node) bool { return n.IsReplica() || !n.Slots.IsZero() }
	switch {
	case !slices.ContainsFunc(nodes, func(n *cluster.Node) bool { return hasRole(n) || len(peersOf(n)) > 0 }):
		return NotStarted
	case slices.ContainsFunc(nodes, func(n *cluster.Node) bool { return !hasRole(n) || len(peersOf(n)) != len(nodes)-1 }):
		return HalfMade
	}
	return Made
}

// Create makes what is missing of the cluster, and waits until all nodes serve, know every role and are linked.
func (o Operator) Create(ctx context.Context, plan *CreatePlan) error {
	newMasters := list.Filter(plan.Shards, func(s Shard) bool { return s.Master.Slots.IsZero() })
	if len(newMasters) > 0 {
		o.report(Step{Action: AssignSlots})
	}
	if err := forAll(ctx, newMasters, func(s Shard) error { return o.assignSlots(ctx, s) }); err != nil {
		return err
	}
	if plan.Stage != Made {
		o.report(Step{Action: Join})
	}
	// Replicas take their roles before the shards meet, so that they sync early and no node sees them as masters.
	newReplicas := list.Filter(plan.roles, func(r role) bool { return r.master != nil && !r.node.IsReplica() })
	if err := forAll(ctx, newReplicas, func(r role) error { return o.follow(ctx, r) }); err != nil {
		return err
	}
	return o.awaitGoal(ctx, goal{roles: plan.roles, serving: true})
}

func (o Operator) assignSlots(ctx context.Context, shard Shard) error {
	if err := o.clearOldFiles(ctx, shard.Master); err != nil {
		return err
	}
	conn := o.Client.Conn(shard.Master)
	// A node that has an epoch or peers refuses this. That is harmless: the nodes resolve equal epochs themselves.
	err := conn.Do(ctx, "CLUSTER", "SET-CONFIG-EPOCH", strconv.Itoa(shard.epoch)).Err
	if err != nil && !compat.Is(err, compat.EpochTaken) {
		return err
	}
	// ADDSLOTSRANGE needs Redis 7, and ADDSLOTS is fast enough even with all 16384 slots.
	slots := list.Map(slices.Collect(shard.Slots.All()), func(slot cluster.Slot) string { return strconv.Itoa(int(slot)) })
	return conn.Do(ctx, append(cluster.Command{"CLUSTER", "ADDSLOTS"}, slots...)...).Err
}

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
		shards[i] = Shard{Master: byID[shard.Master.ID()], Slots: cluster.SlotsIn(slots), Replicas: replicas, epoch: i + 1}
	}
	return shards, nil
}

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
	for _, node := range list.Filter(nodes, func(n *cluster.Node) bool { return n.IsMaster() && !hasSlots(n) }) {
		i := placement.Neediest(placed(shards, zones), zones.Node(node))
		shards[i].Replicas = append(shards[i].Replicas, node)
	}
	return shards
}

func placed(shards []Shard, zones placement.Zones) []placement.Shard {
	return list.Map(shards, func(s Shard) placement.Shard {
		return placement.Shard{Master: zones.Node(s.Master), Replicas: list.Map(s.Replicas, zones.Node)}
	})
}
