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
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// JoinState is a candidate and the cluster that it is to join, as they were found.
type JoinState struct {
	Candidate
	Cluster *cluster.Snapshot

	// Known has the facts of the candidate and of the masters.
	Known gate.Facts
}

// ErrHasFunctions is wrapped by the error about a new master whose functions differ from the cluster's.
var ErrHasFunctions = errors.New("already contains functions")

// InspectJoin gathers what [PlanAdd] needs to know about the server at an address. If the server is the
// cause of the error, the state has that error too.
func (o Operator) InspectJoin(ctx context.Context, s *cluster.Snapshot, address cluster.Address) (JoinState, error) {
	candidates, err := o.InspectServers(ctx, []cluster.Address{address}, 0)
	if err != nil {
		return JoinState{}, err
	}
	j := JoinState{Candidate: candidates[0], Cluster: s}
	if j.Err != nil {
		return j, j.Err
	}
	j.Known, err = o.ReadFacts(ctx, s.Masters()...)
	j.Known[j.Node.ID] = j.Facts
	return j, err
}

// AddOptions say what a new node is to be.
type AddOptions struct {
	Replica bool
	Master  *cluster.Node // for a replica; if nil, the master that needs one most
	Zones   placement.Zones
	// AllowLockedOut accepts a replica that lacks the password to sync.
	AllowLockedOut bool
}

// AddPlan is the plan to add one node.
type AddPlan struct {
	Node   *cluster.Node
	Master *cluster.Node // nil if the node is to be a master
	Stage  Stage
	// Copies give it the users and the function libraries that it lacks.
	Copies    []gate.Copy
	Risks     []risk.Risk
	LockedOut bool // the replica cannot sync until it gets a masterauth
	Warnings  []string

	cluster *cluster.Snapshot
	role    role
}

// PlanAdd plans the joining of a candidate, or what is left of it.
func PlanAdd(j JoinState, options AddOptions) (plan *AddPlan, err error) {
	plan = &AddPlan{Node: j.Node, cluster: j.Cluster}
	if plan.Stage, err = j.stage(options); err != nil {
		return nil, err
	}
	if plan.Stage == NotStarted || answering(j.Cluster.Nodes, hasSlots) == nil {
		var harmless []health.Code
		if options.Replica { // an unfinished move may be waiting for this replica, as with min-replicas-to-write
			harmless = []health.Code{health.OpenSlots}
		}
		if err := health.Require(j.Cluster, harmless...); err != nil {
			return nil, err
		}
	}
	admission, err := gateJoin(j.Cluster, j.Node, !options.Replica, j.Known)
	if plan.role = (role{node: j.Node, joining: true}); err == nil && options.Replica {
		err = plan.chooseMaster(j, options)
	}
	if err != nil {
		return nil, err
	}
	if source := representative(j.Cluster); !options.Replica && compat.Functions.On(source) && j.Known[source.ID].Libraries == nil {
		plan.Warnings = append(plan.Warnings, fmt.Sprintf("functions, if the cluster has any, are not copied: FUNCTION LIST is denied or renamed on %s", source))
	}
	plan.role.admission = &admission
	plan.Risks = slices.Concat(admission.Risks, plan.role.verdict.Risks)
	plan.Copies = slices.Concat(admission.Copies, plan.role.verdict.Copies)
	if plan.Copies != nil && plan.Stage == Made {
		plan.Stage = HalfMade
	}
	return plan, nil
}

// representative returns the node whose functions and users stand for the cluster's.
func representative(s *cluster.Snapshot) *cluster.Node {
	owner, _ := list.Find(append([]*cluster.Node{s.Entry}, s.Nodes...), func(n *cluster.Node) bool { return n.Reachable() && hasSlots(n) })
	return cmp.Or(owner, s.Entry)
}

// gateJoin also plans to copy the cluster's function libraries to a new master. That may have some of
// them already, as after an interrupted run, but no others.
func gateJoin(s *cluster.Snapshot, node *cluster.Node, asMaster bool, facts gate.Facts) (gate.Verdict, error) {
	source := representative(s)
	verdict, err := gate.Join(node, append([]*cluster.Node{source}, s.LiveMasters()...), asMaster, facts)
	own, wanted := facts[node.ID].Libraries, facts[source.ID].Libraries
	foreign := list.Filter(slices.Sorted(maps.Keys(own)), func(name string) bool { return own[name] != wanted[name] })
	switch missing := gate.MissingLibraries(own, wanted); {
	case err != nil || !asMaster || wanted == nil:
	case foreign != nil && isBlank(node):
		err = fmt.Errorf("%s %w that the cluster does not have (%s); delete them with FUNCTION FLUSH", node, ErrHasFunctions, phrase.List(foreign))
	case own == nil && len(wanted) > 0:
		err = fmt.Errorf("the cluster has functions, and %s cannot take them, since it lacks or denies FUNCTION", node)
	case missing != nil:
		verdict.Copies = append(verdict.Copies, gate.Copy{To: node, From: source, Libraries: missing})
	}
	return verdict, err
}

// stage tells a new node from one that an earlier run has added, wholly or in part. It refuses any other.
func (j JoinState) stage(options AddOptions) (Stage, error) {
	node, member, peers := j.Node, j.Cluster.Node(j.Node.ID), peersOf(j.Node)
	switch {
	case member != nil && member.Reachable() && member.Info["run_id"] != node.Info["run_id"]:
		return "", sameID(member.Address, member, j.Candidate)
	case len(j.Cluster.Nodes) == 1 && member != nil:
		return "", fmt.Errorf("%s cannot join itself; name a node of the cluster after the new one", j.Given)
	case len(peers) == 0 || slices.ContainsFunc(peers, func(m cluster.Member) bool { return member == nil && j.Cluster.Node(m.ID) == nil }):
		return NotStarted, j.requireEmpty()
	case node.IsReplica() && (!options.Replica || options.Master != nil && options.Master.ID != node.MasterID):
		return "", fmt.Errorf("%s is in the cluster already, as a replica of %s; to give it another role, remove it first with 'rcm del-node'",
			j.Given, health.NameOf(j.Cluster, node.MasterID))
	case options.Replica && node.IsMaster() && (!node.Slots.IsZero() || node.Info.Keys() > 0 || len(j.Cluster.Replicas(node.ID)) > 0):
		return "", fmt.Errorf("%s is in the cluster already, as a master with slots, keys or replicas; to give it another role, remove it first with 'rcm del-node --drain'", j.Given)
	case member == nil && !node.Slots.IsZero():
		return "", unfit(howToEmpty, j.Leftovers())
	case member == nil || node.IsReplica() != options.Replica:
		return HalfMade, nil
	}
	return Made, nil
}

// requireEmpty refuses a candidate that is not empty. It advises emptying it only if it serves no other cluster.
func (j JoinState) requireEmpty() error {
	sharesNodes := slices.ContainsFunc(j.Node.View.Members, func(m cluster.Member) bool { return j.Cluster.Node(m.ID) != nil })
	switch {
	case j.IsSwapped():
		return advice.Errorf("%w. %s", j.Leftovers(), j.SwapAdvice())
	case j.knowsOwners() && j.Node.Info["cluster_state"] == "ok" && !sharesNodes:
		return fmt.Errorf("%w. It belongs to another cluster, which is up, so check the address", j.Leftovers())
	}
	return unfit(howToEmpty, j.Leftovers())
}

// IsSwapped reports whether the user seems to have swapped the two addresses: the candidate is in a
// cluster with slots, while the "cluster" is a lone server without any.
func (j JoinState) IsSwapped() bool {
	return len(j.Cluster.Nodes) == 1 && j.Cluster.Entry.Slots.IsZero() && j.knowsOwners()
}

// SwapAdvice says what to do if [JoinState.IsSwapped].
func (j JoinState) SwapAdvice() advice.Text {
	return advice.Textf("%s is in no cluster, so the arguments look swapped. The new node comes first: %s", j.Cluster.Entry, advice.AddNode(j.Cluster.Entry.String(), j.Given))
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
	p.Master, p.LockedOut, p.role = f.Master, f.LockedOut, roleOf(f, true)
	return err
}

// Add joins a node to the cluster. It returns when every reachable node knows the
// new node's role, the new node serves and, if it is a replica, its link is up.
func (o Operator) Add(ctx context.Context, plan *AddPlan) error {
	return o.assign(ctx, plan.cluster, covers(plan.cluster.Reachable()), plan.role)
}

// eligibleShards returns the shards that a replica could join, other than the one whose master is except.
// A master without slots is included if it has no replica, since it was presumably added to get slots.
func eligibleShards(s *cluster.Snapshot, except cluster.NodeID, zones placement.Zones) []placement.Shard {
	masters := answering(s.Masters(), func(n *cluster.Node) bool { return n.ID != except })
	shardOf := func(master *cluster.Node) placement.Shard { return zones.Shard(s, master) }
	owners := list.Map(list.Filter(masters, hasSlots), shardOf)
	if slices.ContainsFunc(owners, func(s placement.Shard) bool { return len(s.Replicas) == 0 }) {
		return owners // a shard with data needs its first replica more than an empty one does
	}
	empty := list.Filter(masters, func(n *cluster.Node) bool { return !hasSlots(n) && len(liveReplicas(s, n)) == 0 })
	return append(owners, list.Map(empty, shardOf)...)
}

// neediest adds a replica to the shard that gains most from it, and returns its master, or nil if there is none.
func neediest(s *cluster.Snapshot, shards []placement.Shard, replica placement.Node) *cluster.Node {
	if len(shards) == 0 {
		return nil
	}
	shard := &shards[placement.Neediest(shards, replica)]
	shard.Replicas = append(shard.Replicas, replica)
	return s.Node(shard.Master.ID())
}

// neediestFit picks the request's master, and gates the request. It takes the [neediest] of the shards
// to which the gate objects least: not at all, or else with a risk, or else with a refusal.
func neediestFit(s *cluster.Snapshot, shards []placement.Shard, request gate.Following, zones placement.Zones, facts gate.Facts) (gate.Following, error) {
	if len(shards) == 0 {
		return request, fmt.Errorf("the cluster has no master for %s to replicate", request.Node)
	}
	const refused = 2
	objections := map[cluster.NodeID]int{}
	for _, shard := range shards {
		request.Master = s.Node(shard.Master.ID())
		f, err := gate.Follow(s, request, facts)
		objections[shard.Master.ID()] = max(list.OneIf(f.Risks != nil || f.LockedOut), refused*list.OneIf(err != nil))
	}
	slices.SortStableFunc(shards, func(a, b placement.Shard) int { return objections[a.Master.ID()] - objections[b.Master.ID()] })
	fitting := len(list.Filter(shards, func(shard placement.Shard) bool {
		return objections[shard.Master.ID()] == objections[shards[0].Master.ID()]
	}))
	request.Master = neediest(s, shards[:fitting], zones.Node(request.Node))
	return gate.Follow(s, request, facts)
}
