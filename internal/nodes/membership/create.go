package membership

import (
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

	epoch int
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
	if err := unfit(remedy, foreignState(usable)...); err != nil {
		return nil, err
	}
	return plan, unfit(remedy, plan.assignRoles(nodes[0], facts, options.AllowLockedOut)...)
}

// remedyFor says what to do about candidates that are not empty.
func remedyFor(candidates []Candidate) advice.Text {
	if !slices.ContainsFunc(candidates, func(c Candidate) bool { return c.Err == nil && len(peersOf(c.Node)) > 0 && c.knowsOwners() }) {
		return howToEmpty
	}
	addresses := list.Map(candidates, func(c Candidate) string { return c.Given.String() })
	return advice.Textf("Some of these nodes are in a cluster already, and may hold its data. To bring back one that has returned empty, run: %s",
		advice.Command{Name: "fix", Cluster: strings.Join(addresses, ",")})
}

// assignRoles gives each node its role, and gates it: a master joins the first master, and a replica
// joins and follows its own.
func (p *CreatePlan) assignRoles(entry *cluster.Node, facts gate.Facts, allowLockedOut bool) (problems []error) {
	join := func(r role, member *cluster.Node) {
		p.roles = append(p.roles, r)
		if p.Stage != Made {
			verdict, err := gate.Join(r.node, []*cluster.Node{member}, false, facts)
			p.Risks, problems = append(p.Risks, verdict.Risks...), append(problems, err)
		}
	}
	for i, shard := range p.Shards {
		p.Shards[i].epoch = i + 1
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

// Create makes the cluster, or what is missing of it. It returns when every node
// serves and knows every role, and the replicas are linked.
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
	// Replicas take their roles before the shards meet each other. Their syncs then start
	// early, and no other node learns of them as masters first.
	newReplicas := list.Filter(plan.roles, func(r role) bool { return r.master != nil && !r.node.IsReplica() })
	if err := forAll(ctx, newReplicas, func(r role) error { return o.follow(ctx, r) }); err != nil {
		return err
	}
	return o.awaitGoal(ctx, goal{roles: plan.roles, serving: true})
}

// assignSlots gives a master its epoch and its slots.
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
