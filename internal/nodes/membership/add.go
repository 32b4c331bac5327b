package membership

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/gossip"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// JoinState is a candidate and the cluster that it is to join, as they were found.
type JoinState struct {
	Candidate
	Cluster *cluster.Snapshot

	// Known has the facts of the candidate and of the masters.
	Known                      gate.Facts
	Source                     *cluster.Node // the master whose functions and users represent the cluster's
	Functions, SourceFunctions Functions     // the candidate's, and the source's
}

// InspectJoin gathers what [PlanAdd] needs to know about a candidate that answered.
func (o Operator) InspectJoin(ctx context.Context, s *cluster.Snapshot, c Candidate) (JoinState, error) {
	j := JoinState{Candidate: c, Cluster: s}
	owners := s.Filter(func(n *cluster.Node) bool { return n.Reachable() && !n.Slots.IsZero() })
	if len(owners) == 0 {
		return j, nil // the plan refuses such a cluster
	}
	j.Source = owners[max(slices.Index(owners, s.Entry), 0)]
	var factsErr, ownErr, sourceErr error
	j.Known, factsErr = o.ReadFacts(ctx, s.Masters()...)
	j.Known[c.Node.ID] = c.Facts
	j.Functions, ownErr = o.functions(ctx, c.Node)
	j.SourceFunctions, sourceErr = o.functions(ctx, j.Source)
	return j, errors.Join(factsErr, ownErr, sourceErr)
}

// AddOptions say what a new node is to be.
type AddOptions struct {
	Replica bool
	Master  *cluster.Node // of a replica; nil for the one that needs it most
	Zones   placement.Zones
	// AllowLockedOut accepts a replica that lacks the password to sync.
	AllowLockedOut bool
}

// AddPlan is the plan to add one node.
type AddPlan struct {
	Node   *cluster.Node
	Master *cluster.Node // nil if the node is to be one
	Stage  Stage
	// Copies give it the users and the function libraries that it lacks.
	Copies    []gate.Copy
	Risks     []risk.Risk
	LockedOut bool // the replica cannot sync until it gets a masterauth
	Warnings  []string

	cluster      *cluster.Snapshot
	join, follow gate.Verdict
}

// PlanAdd plans the joining of a candidate, or what is left of it.
func PlanAdd(j JoinState, options AddOptions) (*AddPlan, error) {
	plan := &AddPlan{Node: j.Node, cluster: j.Cluster}
	var err error
	if plan.Stage, err = j.stage(options); err != nil {
		return nil, err
	}
	if plan.Stage == NotStarted || j.Source == nil {
		var harmless []health.Code
		if options.Replica { // a replica may be just what a move is waiting for
			harmless = []health.Code{health.OpenSlots}
		}
		if err := health.Require(j.Cluster, harmless...); err != nil {
			return nil, err
		}
	}
	if plan.join, err = j.gateJoin(!options.Replica); err != nil {
		return nil, err
	}
	if options.Replica {
		err = plan.chooseMaster(j, options)
	} else {
		err = plan.chooseFunctions(j)
	}
	if err != nil {
		return nil, err
	}
	plan.Risks, plan.Copies = slices.Concat(plan.join.Risks, plan.follow.Risks), slices.Concat(plan.join.Copies, plan.follow.Copies)
	if plan.Copies != nil && plan.Stage == Made {
		plan.Stage = HalfMade
	}
	return plan, nil
}

func (j JoinState) gateJoin(asMaster bool) (gate.Verdict, error) {
	members := j.Cluster.LiveMasters()
	if j.Source != nil {
		members = append([]*cluster.Node{j.Source}, members...)
	}
	return gate.Join(j.Node, members, asMaster, j.Known)
}

// stage distinguishes a new node from one that an earlier run has added, wholly or in part.
func (j JoinState) stage(options AddOptions) (Stage, error) {
	node, member, peers := j.Node, j.Cluster.Node(j.Node.ID), peersOf(j.Node)
	switch {
	case member != nil && member.Reachable() && member.Info["run_id"] != node.Info["run_id"]:
		return "", unfit(sameID(member.Address, member, j.Candidate))
	case len(j.Cluster.Nodes) == 1 && member != nil:
		return "", fmt.Errorf("%s cannot join itself; name a node of the cluster after the new one", j.Given)
	case len(peers) == 0 || slices.ContainsFunc(peers, func(m *cluster.Member) bool { return member == nil && j.Cluster.Node(m.ID) == nil }):
		return NotStarted, j.requireEmpty()
	case node.IsReplica() && (!options.Replica || options.Master != nil && options.Master.ID != node.MasterID):
		return "", fmt.Errorf("%s is in the cluster already, as a replica of %s; to give it another role, remove it first with 'rcm del-node'",
			j.Given, health.NameOf(j.Cluster, node.MasterID))
	case options.Replica && node.IsMaster() && (!node.Slots.IsZero() || node.Info.Keys() > 0 || len(j.Cluster.Replicas(node.ID)) > 0):
		return "", fmt.Errorf("%s is in the cluster already, as a master with slots, keys or replicas; to give it another role, remove it first with 'rcm del-node --drain'", j.Given)
	case member == nil && !node.Slots.IsZero():
		return "", unfit(j.Leftovers())
	case member == nil || node.IsReplica() != options.Replica:
		return HalfMade, nil
	}
	return Made, nil
}

func (p *AddPlan) chooseMaster(j JoinState, options AddOptions) (err error) {
	f := gate.Following{Node: j.Node, Master: options.Master, AllowLockedOut: options.AllowLockedOut}
	if j.Node.IsReplica() {
		f.Master = j.Cluster.Node(j.Node.MasterID)
	}
	switch {
	case f.Master == nil && j.Node.IsReplica():
		return advice.Errorf("%s replicates no known master; see: %s", j.Given, advice.Run("check", j.Cluster.Entry))
	case f.Master == nil:
		f, err = neediestFit(j.Cluster, eligibleShards(j.Cluster, j.Node.ID, options.Zones), f, options.Zones, j.Known)
	case f.Master.ID == j.Node.ID:
		return fmt.Errorf("%s cannot replicate itself", j.Given)
	case !f.Master.IsMaster():
		return fmt.Errorf("%s is not a master: it replicates %s", f.Master, health.NameOf(j.Cluster, f.Master.MasterID))
	case !f.Master.Reachable():
		return fmt.Errorf("the master cannot be reached: %w", f.Master.Err)
	default:
		f, err = gate.Follow(j.Cluster, f, j.Known)
	}
	p.Master, p.LockedOut, p.follow = f.Master, f.LockedOut, f.Verdict
	return err
}

// chooseFunctions lets a node keep the libraries that the cluster has too, as
// after an interrupted run or an earlier membership.
func (p *AddPlan) chooseFunctions(j JoinState) error {
	if j.SourceFunctions.Err != nil {
		if compat.Functions.On(j.Source) {
			p.Warnings = append(p.Warnings, fmt.Sprintf("functions, if the cluster has any, are not copied: %v", j.SourceFunctions.Err))
		}
		return nil
	}
	var foreign []string
	for _, name := range slices.Sorted(maps.Keys(j.Functions.Code)) {
		if j.Functions.Code[name] != j.SourceFunctions.Code[name] {
			foreign = append(foreign, name)
		}
	}
	if foreign != nil && p.Stage == NotStarted {
		return fmt.Errorf("%s %w that the cluster does not have (%s); delete them with FUNCTION FLUSH", j.Given, ErrHasFunctions, phrase.List(foreign))
	}
	missing := gate.Copy{To: j.Node, From: j.Source}
	for _, name := range slices.Sorted(maps.Keys(j.SourceFunctions.Code)) {
		if _, has := j.Functions.Code[name]; !has {
			missing.Libraries = append(missing.Libraries, gate.Library{Name: name, Code: j.SourceFunctions.Code[name]})
		}
	}
	switch {
	case missing.Libraries == nil:
	case j.Functions.Err != nil:
		return fmt.Errorf("the cluster has functions, and the new master cannot take them: %w", j.Functions.Err)
	default:
		p.join.Copies = append(p.join.Copies, missing)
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
	// Views lack INFO and errors, so the original nodes are copied back.
	for _, node := range outcome.Nodes {
		*node = *cmp.Or(s.Node(node.ID), p.Node)
	}
	slices.SortStableFunc(outcome.Nodes, func(a, b *cluster.Node) int { return a.Address.Compare(b.Address) })
	return outcome
}

// Add joins a node to the cluster. It returns when every reachable node knows the
// new node's role, the new node serves and, if it is a replica, its link is up.
func (o Operator) Add(ctx context.Context, plan *AddPlan) error {
	r := role{node: plan.Node, joining: true, linkOptional: plan.LockedOut}
	g := goalIn(plan.cluster, r)
	g.serving = covered(plan.cluster)
	// A single-node cluster is known by the host name that the user gave, and MEET takes only IPs.
	for i, observer := range g.observers {
		resolved := *observer
		var err error
		if resolved.Address.Host, err = gossip.Resolve(ctx, o.Client, observer.Address.Host, o.PreferIPv6); err != nil {
			return err
		}
		if g.observers[i] = &resolved; observer == plan.Master {
			r.master = &resolved
		}
	}
	g.roles[0] = r

	if plan.Stage == NotStarted && plan.Master == nil {
		if err := o.clearOldFiles(ctx, plan.Node); err != nil {
			return err
		}
	}
	if err := o.Admit(ctx, plan.join); err != nil {
		return err
	}
	if plan.Stage != Made {
		o.report(Step{Action: Join, Node: plan.Node})
	}
	if r.master != nil && !plan.Node.IsReplica() {
		o.report(Step{Replicate, plan.Node, plan.Master})
		if err := o.follow(ctx, r, plan.follow); err != nil {
			return err
		}
	}
	return o.awaitGoal(ctx, g)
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
