package membership

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// ApplyOptions say what cluster the servers are to be.
type ApplyOptions struct {
	Replicas int
	// Prune allows the removal of members that are not listed. ShutDown stops them afterwards. One that goes
	// on running has an empty slot map, and go-redis fails every call for a minute once it has read that.
	Prune, ShutDown bool
	Zones           placement.Zones

	moves []reshard.Move
}

// ApplyPlan leads from what is there to a cluster of exactly the listed servers. It leaves the choice
// of slots to its caller.
type ApplyPlan struct {
	// Rounds run in order. Exactly one is the [Move].
	Rounds []Round
	// AtMove and Result are the cluster when the move begins, and at the end, but for the slots that move.
	AtMove, Result *cluster.Snapshot
	// Shards are those of the result.
	Shards []Goal
	// Drained are the masters that are to give all their slots away.
	Drained []*cluster.Node
	// Pruned are the members that are not listed, and have not come back under a new ID.
	Pruned []*cluster.Node

	Missed   []placement.Risk
	Risks    []risk.Risk
	Warnings []string
	// Replan returns the same rounds, with those after the move gated on the data that each shard will have.
	Replan func([]reshard.Move) (*ApplyPlan, error)

	ApplyOptions
	create *CreatePlan
	found  []*cluster.Node // the members at the start
	// reassigned are the nodes that are yet to leave their shards, so their links do not matter.
	reassigned map[cluster.NodeID]bool
	// servers are by their IDs in the plan. A run updates those that it resets.
	servers map[cluster.NodeID]Candidate
}

// Goal is a shard of the result.
type Goal struct {
	Master   *cluster.Node
	Replicas []*cluster.Node
	// Owner is its master during the move.
	Owner *cluster.Node
}

// ErrUnlisted is wrapped by the refusal of members that are not listed.
var ErrUnlisted = errors.New("not listed")

// RequireUsable refuses servers that do not answer, or are listed twice.
func RequireUsable(servers []Candidate) error {
	_, problems := distinct(servers)
	return unfit(nil, problems...)
}

// PlanApply plans for the cluster s, which is nil if there is none. facts are those of the members
// that are not listed. After any part of the plan has run, planning again yields the rest.
func PlanApply(s *cluster.Snapshot, servers []Candidate, options ApplyOptions, facts gate.Facts) (_ *ApplyPlan, err error) {
	p := &applyPlanner{ApplyPlan: &ApplyPlan{ApplyOptions: options, reassigned: map[cluster.NodeID]bool{}, servers: map[cluster.NodeID]Candidate{}}, facts: gate.Facts{}}
	p.Replan = func(moves []reshard.Move) (*ApplyPlan, error) {
		options.moves = moves
		return PlanApply(s, servers, options, facts)
	}
	maps.Copy(p.facts, facts)
	for _, server := range servers {
		own := server.Facts
		own.Diverged = facts[server.Node.ID].Diverged
		p.servers[server.Node.ID], p.facts[server.Node.ID] = server, own
	}
	if s == nil {
		err = p.planCreate(servers)
	} else {
		err = p.planClearing(s, servers)
	}
	if err != nil {
		return nil, err
	}
	if err := p.schedule(p.layOut(list.Map(servers, func(c Candidate) *cluster.Node { return p.s.Node(c.Node.ID) }))); err != nil {
		return nil, err
	}
	p.Result = p.s
	return p.ApplyPlan, nil
}

type applyPlanner struct {
	*ApplyPlan
	// s and facts are the cluster after the rounds so far.
	s     *cluster.Snapshot
	facts gate.Facts
	// replacedBy has the replicas that leave their shard only once another has synced there.
	replacedBy map[string]string
}

func (p *ApplyPlan) lists(n *cluster.Node) bool { return p.servers[n.ID].Node != nil }

func (p *applyPlanner) planCreate(servers []Candidate) (err error) {
	if p.create, err = PlanCreate(servers, CreateOptions{Replicas: p.Replicas, Zones: p.Zones}); err != nil {
		return err
	}
	p.s = SnapshotOf(list.FlatMap(p.create.Shards, func(shard Shard) []*cluster.Node {
		replicas := list.Map(shard.Replicas, func(n *cluster.Node) *cluster.Node { return asReplica(n, shard.Master) })
		return slices.Insert(replicas, 0, asMaster(shard.Master, shard.Slots))
	})...)
	p.Rounds, p.Risks = []Round{{Action: Create, Takes: createTime}}, p.create.Risks
	return nil
}

// refuse returns the error for servers that must not join, or for members that must not leave.
func (p *applyPlanner) refuse(s *cluster.Snapshot, servers []Candidate) error {
	var problems []error
	for _, server := range servers {
		// After an interrupted run, a server may know members and listed servers that do not know it yet.
		knowsOthers := slices.ContainsFunc(peersOf(server.Node), func(m cluster.Member) bool { return s.Node(m.ID) == nil && p.servers[m.ID].Node == nil })
		switch node, member := server.Node, s.Node(server.Node.ID); {
		case member == nil && (knowsOthers || hasSlots(node) || node.IsMaster() && node.Info.Keys() > 0), isBlank(node):
			problems = append(problems, JoinState{Candidate: server, Cluster: s}.requireEmpty())
		case member != nil:
			problems = append(problems, member.Err)
		}
	}
	if err := unfit(nil, problems...); err != nil || len(p.Pruned) == 0 || p.Prune {
		return err
	}
	return advice.Errorf("the cluster has %s %w (%s); list them too, or remove them with --prune", phrase.Count(len(p.Pruned), "member"), ErrUnlisted, phrase.List(p.Pruned))
}

// planClearing plans to rid the cluster of the members that are dead or have been reset. That comes
// first, since only a blank server shows whose successor it is.
func (p *applyPlanner) planClearing(s *cluster.Snapshot, servers []Candidate) error {
	unlisted := s.Filter(func(n *cluster.Node) bool { return !p.lists(n) })
	outsiders := list.Filter(servers, func(c Candidate) bool { return s.Node(c.Node.ID) == nil })
	p.Pruned = withoutReturned(unlisted, list.Filter(outsiders, func(c Candidate) bool { return isBlank(c.Node) }))
	if err := p.refuse(s, servers); err != nil {
		return err
	}
	p.found, p.s = s.Nodes, Forecast(s, list.Map(outsiders, func(c Candidate) *cluster.Node { return c.Node })...)
	if err := list.Try(s.Filter(hasSlots), p.rescueIfLost); err != nil {
		return err
	}
	for _, node := range p.Pruned {
		if !node.Reachable() {
			p.Warnings = append(p.Warnings, fmt.Sprintf("%s %s, so it is neither emptied nor stopped; if it is to run again, delete its nodes.conf and its data files first", node, nodestate.Describe(node)))
		}
	}
	p.s = Forecast(p.s, list.FlatMap(p.s.Filter(p.lists), p.onceLinked)...)
	gone := list.Filter(unlisted, func(n *cluster.Node) bool { return (!n.Reachable() || isBlank(n)) && liveReplicas(p.s, n) == nil })
	return cmp.Or(p.add(stepsOf(Forget, gone)...), p.add(stepsOf(Reset, s.Filter(func(n *cluster.Node) bool { return p.lists(n) && isBlank(n) }))...))
}

// rescueIfLost plans the promotion of a replica whose master is dead, or has restarted without its data.
// In the second case the replica's next sync would erase the only copy.
func (p *applyPlanner) rescueIfLost(master *cluster.Node) error {
	if master.Reachable() {
		replica, hasMore := list.Find(liveReplicas(p.s, master), func(n *cluster.Node) bool {
			return !linkIsUp(n.Info) && n.Info.Keys() > 2*master.Info.Keys() && nodestate.RestartedSinceSync(master, n)
		})
		if !hasMore {
			return nil
		}
		if master.Info.Keys() > 0 { // clients may have written those since
			return advice.Errorf("%s has restarted with %s, and its replica %s, which has %s, is about to sync from it; to keep those, run BGSAVE there at once, and copy its RDB file",
				master, phrase.Count(master.Info.Keys(), "key"), replica, phrase.Count(replica.Info.Keys(), "key"))
		}
	}
	rescue, err := planRescue(p.s, master, p.facts)
	if err != nil {
		return err
	}
	p.Warnings = append(p.Warnings, rescue.lostWrites())
	return p.add(Step{Rescue, rescue.Replica, master})
}

// onceLinked returns a replica of a live master as it will be when a run has waited for its link.
func (p *applyPlanner) onceLinked(node *cluster.Node) []*cluster.Node {
	master := p.s.Node(node.MasterID)
	if master == nil || !master.Reachable() {
		return nil
	}
	if link, _ := nodestate.LinkOf(p.s, node); link == nodestate.LinkDown {
		p.Warnings = append(p.Warnings, fmt.Sprintf("%s has no link to its master %s; if it stays in that shard, a run waits for the link, and fails without it", node, master))
	}
	return []*cluster.Node{asReplica(node, master)}
}

// withoutReturned leaves out one dead member for each blank server that seems to be that member come back.
func withoutReturned(members []*cluster.Node, blank []Candidate) []*cluster.Node {
	members, blank = slices.Clone(members), slices.Clone(blank)
	for _, matches := range []func(dead *cluster.Node, c Candidate) bool{
		func(dead *cluster.Node, c Candidate) bool {
			return dead.Address == c.Node.Address || dead.Address.Port == c.Node.Address.Port && dead.Hostname != "" && strings.EqualFold(dead.Hostname, c.Node.Hostname)
		},
		// Peers drop a member's address as soon as another server answers there.
		func(dead *cluster.Node, _ Candidate) bool { return dead.Address.Host == "" },
		// A pod keeps its name and gets a new IP, and its peers know only the old IP.
		func(dead *cluster.Node, c Candidate) bool {
			_, isName := netip.ParseAddr(c.Given.Host)
			return isName != nil && dead.Hostname == "" && dead.Address.Port == c.Node.Address.Port
		},
	} {
		members = slices.DeleteFunc(members, func(member *cluster.Node) bool {
			i := slices.IndexFunc(blank, func(c Candidate) bool { return !member.Reachable() && matches(member, c) })
			if i >= 0 {
				blank = slices.Delete(blank, i, i+1)
			}
			return i >= 0
		})
	}
	return members
}

func stepsOf(action Action, nodes []*cluster.Node) []Step {
	return list.Map(nodes, func(n *cluster.Node) Step { return Step{Action: action, Node: n} })
}

// chooseShards returns the masters of the shards that stay, and sets those to drain. No step lowers
// the rank of a shard that stays, or raises that of another, so a second run chooses the same.
func (p *applyPlanner) chooseShards(listedIn map[cluster.NodeID][]*cluster.Node) []*cluster.Node {
	masters := p.s.Filter(func(n *cluster.Node) bool { return Drainable(n) || p.lists(n) && len(listedIn[n.ID]) > 1 })
	rank := func(n *cluster.Node) []int {
		return []int{list.OneIf(Drainable(n)), min(len(listedIn[n.ID]), p.Replicas+1), n.Slots.Len()}
	}
	ranked := slices.SortedStableFunc(slices.Values(masters), func(a, b *cluster.Node) int { return slices.Compare(rank(b), rank(a)) })
	surplus := ranked[min(len(ranked), len(p.servers)/(p.Replicas+1)):]
	p.Drained = list.Filter(surplus, Drainable)
	return list.Filter(masters, func(n *cluster.Node) bool { return !slices.Contains(surplus, n) })
}

// layOut decides the shards of the result, and returns the steps that lead there, the most urgent first.
func (p *applyPlanner) layOut(servers []*cluster.Node) []Step {
	listedIn := map[cluster.NodeID][]*cluster.Node{}
	for _, n := range servers {
		listedIn[cmp.Or(n.MasterID, n.ID)] = append(listedIn[cmp.Or(n.MasterID, n.ID)], n)
	}
	owners, shards := p.chooseShards(listedIn), make([]placement.Shard, len(servers)/(p.Replicas+1))
	for i, owner := range owners {
		if p.lists(owner) {
			shards[i].Master = p.Zones.Node(owner)
		}
		shards[i].Replicas = list.Map(list.Filter(listedIn[owner.ID], (*cluster.Node).IsReplica), p.Zones.Node)
		delete(listedIn, owner.ID)
	}
	free := list.Filter(servers, func(n *cluster.Node) bool { return listedIn[cmp.Or(n.MasterID, n.ID)] != nil })
	shards, p.replacedBy = placement.Reshape(shards, list.Map(free, p.Zones.Node), p.Replicas+1)
	p.Missed = placement.Risks(shards)

	var resets, joins, syncs, promotions []Step
	nodeOf := func(n placement.Node) *cluster.Node { return p.s.Node(n.ID()) }
	for i, shard := range shards {
		master := nodeOf(shard.Master)
		goal := Goal{master, list.Map(shard.Replicas, nodeOf), master}
		switch {
		case i < len(owners):
			goal.Owner = owners[i]
		case master.IsReplica():
			resets = append(resets, Step{Action: Reset, Node: master})
			fallthrough
		case isBlank(master):
			joins = append(joins, Step{Action: Join, Node: master})
		}
		if goal.Owner != master {
			promotions = append(promotions, Step{Promote, master, goal.Owner})
		}
		for _, node := range append([]*cluster.Node{master}, goal.Replicas...) {
			if node != goal.Owner && node.MasterID != goal.Owner.ID {
				syncs = append(syncs, Step{Replicate, node, goal.Owner})
			}
		}
		p.Shards = append(p.Shards, goal)
	}
	for _, node := range nodesOf(slices.Concat(resets, syncs)) {
		p.reassigned[node.ID] = true
	}
	// Replicas that leave go before a promotion, since they might be unable to follow a newer server.
	return slices.Concat(resets, joins, syncs, stepsOf(Forget, p.s.Filter(func(n *cluster.Node) bool { return !p.lists(n) })), promotions)
}

// Mends reports whether the plan ends the cause of a finding, which therefore does not stand in its way.
func (p *ApplyPlan) Mends(f health.Finding) bool {
	switch f.Code {
	case health.UnreachableOwner:
		return p.AtMove.Node(f.Nodes[0].ID) == nil
	case health.Disagreement: // an interrupted run leaves nodes without slots that know only a part of the cluster
		owners := list.Filter(p.found, hasSlots)
		return len(owners) > 0 && health.Disputed(SnapshotOf(owners...)).IsZero()
	}
	return false
}

// verify fails unless a cluster has exactly the listed servers, in as many shards as planned, each with its replicas.
func (p *ApplyPlan) verify(s *cluster.Snapshot) error {
	for id := range p.servers {
		if node := s.Node(p.idOf(id)); node == nil || !node.Reachable() {
			return fmt.Errorf("%s is not a member that answers", p.servers[id].Given)
		} else if node.IsMaster() && (!hasSlots(node) || len(s.Replicas(node.ID)) < p.Replicas) {
			return fmt.Errorf("%s is a master with %s and %s", node, phrase.Count(node.Slots.Len(), "slot"), phrase.Count(len(s.Replicas(node.ID)), "replica"))
		}
	}
	if len(s.Nodes) != len(p.servers) || len(s.Masters()) != len(p.Shards) {
		return fmt.Errorf("the cluster has %s, with %s", phrase.Count(len(s.Nodes), "node"), phrase.Count(len(s.Masters()), "master"))
	}
	return health.Require(s)
}
