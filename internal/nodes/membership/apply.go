package membership

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/replicas"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Apply runs the rounds of a plan, and gates each again on the cluster as it is by then. It calls move
// for the round that moves slots. It returns the cluster, once that is verified to be what was planned.
func (o Operator) Apply(ctx context.Context, plan *ApplyPlan, move func(context.Context) error) (*cluster.Snapshot, error) {
	o.ReleaseRoles(ctx, answering(plan.found, nil)) // an earlier run may have been killed during its move
	for i, round := range plan.Rounds {
		o.report(TimeLeft(list.Sum(plan.Rounds[i:], func(r Round) time.Duration { return r.Takes })))
		if err := o.runRound(ctx, plan, round, move); err != nil {
			return nil, err
		}
	}
	if _, err := o.awaitListed(ctx, plan, true); err != nil {
		return nil, err
	}
	return o.Client.Await(ctx, briefWait, plan.verify)
}

// ExamineUnlisted examines the shards that have members other than the listed nodes.
func (o Operator) ExamineUnlisted(ctx context.Context, s *cluster.Snapshot, listed []*cluster.Node) (gate.Facts, error) {
	known := SnapshotOf(listed...)
	unlisted := s.Filter(func(n *cluster.Node) bool { return known.Node(n.ID) == nil })
	return o.Examine(ctx, s, list.Distinct(list.Map(unlisted, func(n *cluster.Node) *cluster.Node { return cmp.Or(s.Node(n.MasterID), n) }))...)
}

func (p *ApplyPlan) idOf(planned cluster.NodeID) cluster.NodeID {
	if server, listed := p.servers[planned]; listed {
		return server.Node.ID
	}
	return planned
}

// MasterOf returns the present master of the shard of a node in the plan. The servers may have failed
// it over, and a reset changes its ID.
func (p *ApplyPlan) MasterOf(s *cluster.Snapshot, planned cluster.NodeID) cluster.NodeID {
	if master := health.RootMaster(s, s.Node(p.idOf(planned))); master != nil {
		return master.ID
	}
	return planned
}

// observeListed adds the listed servers that the cluster does not know yet to a snapshot.
func (o Operator) observeListed(ctx context.Context, plan *ApplyPlan) (s *cluster.Snapshot, listed []*cluster.Node, err error) {
	wait := nodestate.Wait{MaxWait: o.syncTimeout()}
	if s, err = wait.Observe(ctx, o.Client, nil); err != nil {
		return nil, nil, err
	}
	for _, server := range plan.servers {
		listed = append(listed, cmp.Or(s.Node(server.Node.ID), server.Node))
	}
	return Forecast(s, listed...), listed, wait.Require(s)
}

// awaitListed returns the cluster once every listed server that has begun to join knows the others, and
// has synced. That finishes the step in which an earlier run was interrupted.
func (o Operator) awaitListed(ctx context.Context, plan *ApplyPlan, serving bool) (*cluster.Snapshot, error) {
	s, listed, err := o.observeListed(ctx, plan)
	if err != nil {
		return nil, err
	}
	roles := list.Map(answering(listed, func(n *cluster.Node) bool { return !isBlank(n) }), func(n *cluster.Node) role {
		master := s.Node(n.MasterID)
		linkOptional := master != nil && (!master.Reachable() || plan.reassigned[n.ID])
		return role{node: n, master: master, observer: master == nil && n.IsReplica(), joining: true, linkOptional: linkOptional}
	})
	if err := o.awaitGoal(ctx, goal{roles: withObservers(s, roles...), serving: serving}); err != nil {
		return nil, err
	}
	s, _, err = o.observeListed(ctx, plan)
	return s, err
}

func (o Operator) runRound(ctx context.Context, plan *ApplyPlan, round Round, move func(context.Context) error) error {
	switch {
	case round.Action == Create:
		return o.Create(ctx, plan.create)
	case round.Action == Rescue: // this cannot wait for the replica's link
		return o.rescue(ctx, round.Steps[0])
	case round.Action == Promote && len(round.Steps) > 1: // two elections at once can split the vote
		return list.Try(round.Steps, func(step Step) error { return o.runRound(ctx, plan, Round{Action: Promote, Steps: []Step{step}}, move) })
	}
	s, err := o.awaitListed(ctx, plan, round.Action == Move) // a new master serves only after some seconds, in which its replicas sync
	if err != nil {
		return err
	}
	if round.Action == Move {
		drained := list.Map(plan.Drained, func(n *cluster.Node) cluster.NodeID { return plan.MasterOf(s, n.ID) })
		held := answering(s.Nodes, func(n *cluster.Node) bool { return slices.Contains(drained, cmp.Or(n.MasterID, n.ID)) })
		defer o.ReleaseRoles(ctx, held)
		o.holdRoles(ctx, held)
		return move(ctx)
	}
	steps, err := o.regate(ctx, plan, s, round.Steps)
	for _, step := range round.Steps {
		delete(plan.reassigned, step.Node.ID)
	}
	switch {
	case err != nil || len(steps) == 0:
		return err
	case round.Action == Promote:
		return o.Failover(ctx, steps[0].failover)
	case round.Action == Forget, round.Action == Reset:
		return o.expel(ctx, plan, s, list.Map(steps, func(g gatedStep) gate.Erasure { return g.erasure }), plan.ShutDown && round.Action == Forget)
	}
	if err := o.assign(ctx, s, false, list.Map(steps, func(g gatedStep) role { return g.role })...); err != nil || round.Action == Join {
		return err
	}
	if s, err = o.Client.Observe(ctx); err != nil {
		return err
	}
	return forAll(ctx, steps, func(g gatedStep) error {
		if node := s.Node(g.role.node.ID); node != nil && s.Node(node.MasterID) != nil {
			return replicas.ConfirmOne(ctx, o.Client, s, node)
		}
		return leftError(g.role.node.ID)
	})
}

// rescue forces a failover, and makes sure that the replica had not synced from an empty server by then.
func (o Operator) rescue(ctx context.Context, step Step) error {
	s, err := o.Client.Observe(ctx)
	if err != nil {
		return err
	}
	if master := s.Node(step.Peer.ID); master == nil || !hasSlots(master) || master.Info.Keys() > 0 {
		return fmt.Errorf("%s has taken writes or been failed over meanwhile; run this again", step.Peer)
	}
	facts, err := o.ReadFacts(ctx, s.Replicas(step.Peer.ID)...)
	if err != nil {
		return err
	}
	failover, err := PlanFailover(s, cmp.Or(s.Node(step.Node.ID), step.Node), gate.Promotion{Mode: gate.Force}, facts)
	if err == nil {
		err = o.Failover(ctx, failover)
	}
	if err != nil {
		return err
	}
	info, err := o.Client.Conn(step.Node).Info(ctx, "keyspace")
	if err == nil && info.Keys() == 0 && step.Node.Info.Keys() > 0 {
		return fmt.Errorf("%s had %s, but synced from an empty server before rcm could promote it", step.Node, phrase.Count(step.Node.Info.Keys(), "key"))
	}
	return err
}

// regate gates the steps on the cluster as it is now, and leaves out those that are needless by now.
func (o Operator) regate(ctx context.Context, plan *ApplyPlan, s *cluster.Snapshot, planned []Step) (gated []gatedStep, err error) {
	var steps []Step
	for _, step := range planned {
		if step.Node = s.Node(plan.idOf(step.Node.ID)); step.Peer != nil {
			step.Peer = s.Node(plan.MasterOf(s, step.Peer.ID))
		}
		switch {
		case step.Node == nil && step.Action == Forget:
		case step.Node == nil, step.Peer == nil && (step.Action == Promote || step.Action == Replicate):
			return nil, errors.New("a node has left the cluster meanwhile; run this again")
		case step.Action == Promote && plan.lists(step.Peer): // the servers have promoted one that stays
		case step.Action == Forget, step.Action == Reset:
			if err := removable(s, step.Node.ID, false); err != nil {
				return nil, err
			}
			fallthrough
		default:
			steps = append(steps, step)
		}
	}
	facts, err := o.ReadFacts(ctx, s.Nodes...)
	if err != nil {
		return nil, err
	}
	o.compareKeys(ctx, s, facts, briefWait, answering(nodesOf(steps), (*cluster.Node).IsReplica)...)
	for _, step := range steps {
		g, err := gateStep(s, step, nodesOf(steps), facts)
		if err != nil {
			return nil, err
		}
		gated = append(gated, g)
	}
	return gated, o.Consent.Require(list.FlatMap(gated, gatedStep.risks)...)
}

// expel takes nodes out of the cluster. Each is emptied before its peers forget it, so that a later run
// finds whatever is left to do.
func (o Operator) expel(ctx context.Context, plan *ApplyPlan, s *cluster.Snapshot, erasures []gate.Erasure, shutDown bool) error {
	nodes := list.Map(erasures, func(e gate.Erasure) *cluster.Node { return e.Node })
	if err := forAll(ctx, nodes, func(node *cluster.Node) error {
		return o.awaitUnused(ctx, s, node, shutDown, "stop their reads from replicas")
	}); err != nil {
		return err
	}
	// That wait can be long, and the servers may have promoted one of the nodes meanwhile.
	now, err := o.Client.Observe(ctx)
	if err == nil {
		members := list.Filter(nodes, func(n *cluster.Node) bool { return now.Node(n.ID) != nil }) // newer servers pass on an earlier run's FORGET
		err = list.Try(members, func(node *cluster.Node) error { return removable(now, node.ID, false) })
	}
	if err != nil {
		return err
	}
	ctx = context.WithoutCancel(ctx) // until it is forgotten, a node that was reset makes 'rcm check' fail
	live := list.Filter(erasures, func(e gate.Erasure) bool { return e.Node.Reachable() })
	if err := forAll(ctx, live, func(e gate.Erasure) error {
		o.report(Step{Action: Reset, Node: e.Node})
		return o.reset(ctx, e, false) // under its ID, so that a later run can still find it
	}); err != nil {
		return err
	}
	retiring := forAll(ctx, live, func(e gate.Erasure) error { return o.retire(ctx, e, shutDown) }) // it is forgotten in any case
	peers := s.Filter(func(n *cluster.Node) bool { return now.Node(n.ID) != nil && !slices.Contains(nodes, n) })
	return cmp.Or(list.Try(nodes, func(node *cluster.Node) error {
		o.report(Step{Action: Forget, Node: node})
		if _, err := o.Forget(ctx, peers, node.ID); err != nil || !plan.lists(node) {
			return err
		}
		servers, err := o.InspectServers(ctx, []cluster.Address{plan.servers[node.ID].Given}, 0)
		plan.servers[node.ID] = servers[0]
		return cmp.Or(err, servers[0].Err)
	}), retiring)
}
