package membership

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/rcm-cli/rcm/internal/gossip"
	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Arrival is a candidate and the cluster that it is to join, as they were found.
type Arrival struct {
	Candidate
	Cluster *cluster.Snapshot

	Source             *cluster.Node // the master whose functions and login stand for all
	SourceLogin        Login
	Functions, Offered Functions // the candidate's, and the source's
}

// Receive gathers what [PlanAdd] needs to know about a candidate that answered.
func (o Operator) Receive(ctx context.Context, s *cluster.Snapshot, c Candidate) (Arrival, error) {
	a := Arrival{Candidate: c, Cluster: s}
	owners := s.Filter(func(n *cluster.Node) bool { return n.Reachable() && !n.Slots.IsZero() })
	if len(owners) == 0 {
		return a, nil // the plan refuses such a cluster
	}
	a.Source = owners[max(slices.Index(owners, s.Entry), 0)]
	a.SourceLogin = o.login(ctx, a.Source)
	var ownErr, offeredErr error
	a.Functions, ownErr = o.functions(ctx, c.Node)
	a.Offered, offeredErr = o.functions(ctx, a.Source)
	return a, errors.Join(ownErr, offeredErr)
}

// AddOptions say what a new node is to be.
type AddOptions struct {
	Replica bool
	Master  *cluster.Node // of a replica; nil for the one that needs it most
	Zones   placement.Zones
	// AllowLockedOut accepts a replica that lacks the password to sync.
	AllowLockedOut bool
}

// AddPlan is the joining of one node.
type AddPlan struct {
	Node   *cluster.Node
	Master *cluster.Node // nil if the node is to be one
	Stage  Stage
	// Libraries are the function libraries to copy from Source, by name.
	Libraries []string
	Source    *cluster.Node
	LockedOut bool // the replica cannot sync until it gets a masterauth
	Warnings  []string

	cluster *cluster.Snapshot
	code    []string
}

// PlanAdd plans the joining of a candidate, or what is left of it.
func PlanAdd(a Arrival, options AddOptions) (*AddPlan, error) {
	plan := &AddPlan{Node: a.Node, Source: a.Source, cluster: a.Cluster}
	var err error
	if plan.Stage, err = a.stage(options); err != nil {
		return nil, err
	}
	if plan.Stage == NotStarted || a.Source == nil {
		var harmless []health.Code
		if options.Replica { // a replica may be just what a move is waiting for
			harmless = []health.Code{health.OpenSlots}
		}
		if err := health.Require(a.Cluster, harmless...); err != nil {
			return nil, err
		}
	}
	if options.Replica {
		err = plan.chooseMaster(a, options)
	} else {
		err = plan.chooseFunctions(a)
	}
	if err != nil {
		return nil, err
	}
	return plan, nil
}

// stage tells a new node from one that an earlier run has added, wholly or in part.
func (a Arrival) stage(options AddOptions) (Stage, error) {
	node, member, peers := a.Node, a.Cluster.Node(a.Node.ID), peersOf(a.Node)
	switch {
	case member != nil && member.Reachable() && member.Info["run_id"] != node.Info["run_id"]:
		return "", unfit(sameID(member.Address, member, a.Candidate))
	case len(a.Cluster.Nodes) == 1 && member != nil:
		return "", fmt.Errorf("%s cannot join itself; name a node of the cluster after the new one", a.Given)
	case len(peers) == 0 || slices.ContainsFunc(peers, func(m *cluster.Member) bool { return member == nil && a.Cluster.Node(m.ID) == nil }):
		return NotStarted, unfit(a.Leftovers())
	case node.IsReplica() && (!options.Replica || options.Master != nil && options.Master.ID != node.MasterID):
		return "", fmt.Errorf("%s is in the cluster already, as a replica of %s; to give it another role, remove it first with 'rcm del-node'",
			a.Given, nameOf(a.Cluster, node.MasterID))
	case options.Replica && node.IsMaster() && (!node.Slots.IsZero() || node.Info.Keys() > 0 || len(a.Cluster.Replicas(node.ID)) > 0):
		return "", fmt.Errorf("%s is in the cluster already, as a master with slots, keys or replicas; to give it another role, remove it first with 'rcm del-node --drain'", a.Given)
	case member == nil && !node.Slots.IsZero():
		return "", unfit(a.Leftovers())
	case member == nil || node.IsReplica() != options.Replica:
		return HalfMade, nil
	}
	return Made, nil
}

func nameOf(s *cluster.Snapshot, id cluster.NodeID) string {
	if node := s.Node(id); node != nil {
		return node.String()
	}
	return id.Short()
}

func (p *AddPlan) chooseMaster(a Arrival, options AddOptions) error {
	switch p.Master = options.Master; {
	case a.Node.IsReplica():
		p.Master = a.Cluster.Node(a.Node.MasterID)
	case p.Master == nil:
		p.Master = neediest(a.Cluster, homes(a.Cluster, a.Node.ID, options.Zones), options.Zones.Node(a.Node))
	}
	switch {
	case p.Master == nil:
		return fmt.Errorf("the cluster has no master for %s to replicate", a.Given)
	case p.Master.ID == a.Node.ID:
		return fmt.Errorf("%s cannot replicate itself", a.Given)
	case !p.Master.IsMaster():
		return fmt.Errorf("%s is not a master: it replicates %s", p.Master, nameOf(a.Cluster, p.Master.MasterID))
	case !p.Master.Reachable():
		return fmt.Errorf("the master cannot be reached: %w", p.Master.Err)
	}
	if p.LockedOut = a.SourceLogin.Demands && a.Login.Lacks; p.LockedOut && !options.AllowLockedOut {
		return unfit(lockedOut(a.Node, p.Master))
	}
	return nil
}

// homes returns the shards that a replica could join, less one master. A master
// without slots counts if it has no replica: it was added to get some.
func homes(s *cluster.Snapshot, except cluster.NodeID, zones placement.Zones) []placement.Shard {
	var owners, empty []placement.Shard
	for _, master := range s.Masters() {
		if !master.Reachable() || master.ID == except {
			continue
		}
		if shard := zones.Shard(s, master); !master.Slots.IsZero() {
			owners = append(owners, shard)
		} else if len(shard.Replicas) == 0 {
			empty = append(empty, shard)
		}
	}
	if slices.ContainsFunc(owners, func(s placement.Shard) bool { return len(s.Replicas) == 0 }) {
		return owners // data that has no copy comes first
	}
	return append(owners, empty...)
}

// neediest returns the master that gains most from a replica, and adds the
// replica to its shard. With no shards it returns nil.
func neediest(s *cluster.Snapshot, shards []placement.Shard, replica placement.Node) *cluster.Node {
	if len(shards) == 0 {
		return nil
	}
	shard := &shards[placement.Neediest(shards, replica)]
	shard.Replicas = append(shard.Replicas, replica)
	return s.Node(shard.Master.ID())
}

// chooseFunctions lets a node keep the libraries that the cluster has too, as
// after an interrupted run or an earlier membership.
func (p *AddPlan) chooseFunctions(a Arrival) error {
	if a.Offered.Err != nil {
		if a.Source.Info.Version().AtLeast(7, 0) {
			p.Warnings = append(p.Warnings, fmt.Sprintf("functions, if the cluster has any, are not copied: %v", a.Offered.Err))
		}
		return nil
	}
	var foreign []string
	for _, name := range slices.Sorted(maps.Keys(a.Functions.Code)) {
		if a.Functions.Code[name] != a.Offered.Code[name] {
			foreign = append(foreign, name)
		}
	}
	if foreign != nil && p.Stage == NotStarted {
		return fmt.Errorf("%s %w that the cluster does not have (%s); delete them with FUNCTION FLUSH", a.Given, ErrHasFunctions, phrase.List(foreign))
	}
	for _, name := range slices.Sorted(maps.Keys(a.Offered.Code)) {
		if _, has := a.Functions.Code[name]; !has {
			p.Libraries, p.code = append(p.Libraries, name), append(p.code, a.Offered.Code[name])
		}
	}
	if p.Libraries != nil && a.Functions.Err != nil {
		return fmt.Errorf("the cluster has functions, and the new master cannot take them: %w", a.Functions.Err)
	}
	if p.Libraries != nil && p.Stage == Made {
		p.Stage = HalfMade
	}
	return nil
}

// Joined returns a cluster as it will be with the node as a master, for
// planning what follows.
func (p *AddPlan) Joined(s *cluster.Snapshot) *cluster.Snapshot {
	if s.Node(p.Node.ID) != nil {
		return s
	}
	views := []*cluster.View{p.Node.View}
	for _, node := range s.Reachable() {
		views = append(views, node.View)
	}
	outcome := cluster.NewSnapshot(s.Entry.View, views...)
	// Views lack what the nodes said besides.
	for _, node := range outcome.Nodes {
		*node = *cmp.Or(s.Node(node.ID), p.Node)
	}
	slices.SortStableFunc(outcome.Nodes, func(a, b *cluster.Node) int { return a.Address.Compare(b.Address) })
	return outcome
}

// Add joins a node to the cluster. It returns when every node that answers knows
// its role, and it serves, and as a replica is linked.
func (o Operator) Add(ctx context.Context, plan *AddPlan) error {
	r := role{node: plan.Node, joining: true, unlinked: plan.LockedOut}
	g := goalIn(plan.cluster, r)
	g.serving = covered(plan.cluster)
	// A lone node goes by the name that the user gave, which MEET would not take.
	for i, witness := range g.witnesses {
		resolved := *witness
		var err error
		if resolved.Address.Host, err = gossip.Resolve(ctx, o.Client, witness.Address.Host, o.PreferIPv6); err != nil {
			return err
		}
		if g.witnesses[i] = &resolved; witness == plan.Master {
			r.master = &resolved
		}
	}
	g.roles[0] = r

	if plan.Stage == NotStarted && plan.Master == nil {
		if err := o.clearPast(ctx, plan.Node); err != nil {
			return err
		}
	}
	if plan.Libraries != nil {
		o.report(Step{CopyFunctions, plan.Node, plan.Source})
		if err := o.copyFunctions(ctx, plan.Node, plan.code); err != nil {
			return err
		}
	}
	if plan.Stage != Made {
		o.report(Step{Action: Join, Node: plan.Node})
	}
	if r.master != nil && !plan.Node.IsReplica() {
		o.report(Step{Replicate, plan.Node, plan.Master})
		if err := o.replicate(ctx, r); err != nil {
			return err
		}
	}
	return o.settle(ctx, g)
}

// covered reports whether every slot has an owner that answers, or that is about
// to be replaced.
func covered(s *cluster.Snapshot, replaced ...*cluster.Node) bool {
	var slots cluster.SlotSet
	for _, node := range append(s.Reachable(), replaced...) {
		slots = slots.Union(node.Slots)
	}
	return slots.Len() == cluster.SlotCount
}
