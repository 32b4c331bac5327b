package membership

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Round is steps of one action that do not depend on each other. [Create] and [Move] have none.
// [Reset] and [Forget] both take a node out of the cluster, and after a reset it joins again.
type Round struct {
	Action Action
	Steps  []Step
	Takes  time.Duration // an estimate
}

// These are what steps take in the benchmark, rounded up.
const (
	createTime, gossipTime = 3 * time.Second, 500 * time.Millisecond
	servingTime            = 5 * time.Second // from when a master joins
	syncTimePerKey         = 3 * time.Microsecond
	syncBytesPerSecond     = 100 << 20
)

// schedule puts the steps in rounds, each as early as it can run, and the move between them.
func (p *applyPlanner) schedule(steps []Step) error {
	steps, err := p.addReady(steps, false)
	if err != nil {
		return err
	}
	p.AtMove, p.Rounds = p.s, append(p.Rounds, Round{Action: Move, Takes: untilServing(p.Rounds)})
	p.s = afterMoves(p.s, p.moves)
	p.s = Forecast(p.s, list.Map(p.s.Filter(p.drains), emptied)...)
	if steps, err = p.addReady(steps, true); err == nil && len(steps) > 0 {
		err = errors.New("some steps wait for each other, which is a bug in rcm")
	}
	return err
}

// untilServing estimates how long a move after these rounds waits for the new masters to serve.
func untilServing(rounds []Round) (wait time.Duration) {
	for _, round := range rounds {
		if wait = max(wait-round.Takes, 0); round.Action == Join {
			wait = servingTime - round.Takes
		}
	}
	return wait
}

func (p *ApplyPlan) drains(n *cluster.Node) bool {
	return slices.ContainsFunc(p.Drained, func(master *cluster.Node) bool { return master.ID == n.ID || master.ID == n.MasterID })
}

// addReady adds rounds while any step can run, and returns the steps that are left.
func (p *applyPlanner) addReady(steps []Step, moved bool) ([]Step, error) {
	for {
		var round, later []Step
		isReady, forking := p.readiness(steps, moved), map[string]cluster.NodeID{}
		for _, step := range steps {
			ready := (round == nil || step.Action == round[0].Action) && isReady(step)
			if ready && step.Action == Replicate && hasSlots(step.Peer) { // a fork can double a master's memory, so a host has one at a time
				host := p.Zones.Node(step.Peer).Host
				forking[host] = cmp.Or(forking[host], step.Peer.ID)
				ready = forking[host] == step.Peer.ID
			}
			if ready {
				round = append(round, step)
			} else {
				later = append(later, step)
			}
		}
		if round == nil {
			return steps, nil
		}
		if err := p.add(round...); err != nil {
			return nil, err
		}
		steps = later
	}
}

// readiness returns the test of whether a step can run now. No shard loses a node before it has the one
// that replaces it, and no master changes its role while it has replicas, which would then sync in full.
func (p *applyPlanner) readiness(pending []Step, moved bool) func(Step) bool {
	followed, incomplete, unsynced := map[cluster.NodeID]bool{}, map[cluster.NodeID]bool{}, map[cluster.NodeID]bool{}
	for _, node := range p.s.Reachable() { // a master leaves together with the replicas that leave too
		followed[node.MasterID] = followed[node.MasterID] || p.lists(node) || p.servers[node.MasterID].Node != nil
	}
	for _, step := range list.Filter(pending, func(step Step) bool { return step.Action == Replicate }) {
		unsynced[step.Node.ID], incomplete[step.Peer.ID] = true, true
	}
	return func(step Step) bool {
		switch node := p.s.Node(step.Node.ID); {
		case step.Action == Promote: // the move finishes the open slots, which would stop a failover
			return moved && !incomplete[step.Peer.ID]
		case !moved && p.drains(node), hasSlots(node), followed[node.ID], unsynced[cluster.NodeID(p.replacedBy[string(node.ID)])]:
			return false
		case step.Action == Forget:
			master := p.s.Node(node.MasterID)
			return master == nil || !hasSlots(master) || !incomplete[master.ID]
		}
		return true
	}
}

// add gates the steps of a round, and forecasts the cluster after them.
func (p *applyPlanner) add(steps ...Step) error {
	if len(steps) == 0 {
		return nil
	}
	round, leaving := Round{Action: steps[0].Action}, nodesOf(steps)
	var changed []*cluster.Node
	for _, step := range steps {
		if step.Node = p.s.Node(step.Node.ID); step.Peer != nil {
			step.Peer = p.s.Node(step.Peer.ID)
		}
		gated, err := gateStep(p.s, step, leaving, p.facts)
		if err != nil {
			return err
		}
		p.Risks = slices.Concat(p.Risks, gated.risks())
		round.Steps, changed = append(round.Steps, step), append(changed, p.forecast(step)...)
		if takes := p.estimate(step); step.Action == Promote { // elections are held in turn
			round.Takes += takes
		} else {
			round.Takes = max(round.Takes, takes)
		}
	}
	p.Rounds, p.s = append(p.Rounds, round), Forecast(p.s, changed...)
	if round.Action == Forget {
		p.s = SnapshotOf(list.Filter(append([]*cluster.Node{p.s.Entry}, p.s.Nodes...), func(n *cluster.Node) bool {
			return !slices.ContainsFunc(leaving, func(gone *cluster.Node) bool { return gone.ID == n.ID })
		})...)
	}
	return nil
}

func nodesOf(steps []Step) []*cluster.Node {
	return list.Map(steps, func(step Step) *cluster.Node { return step.Node })
}

// forecast returns the nodes that a step changes, as they will be.
func (p *applyPlanner) forecast(step Step) []*cluster.Node {
	node, peer := step.Node, step.Peer
	switch step.Action {
	case Reset:
		node = emptied(asMaster(node, cluster.SlotSet{}))
		node.View = &cluster.View{Self: node.ID, Members: []cluster.Member{*node.View.Own()}}
	case Replicate:
		facts := p.facts[node.ID]
		facts.Libraries, facts.Diverged = p.facts[peer.ID].Libraries, nil
		node, p.facts[node.ID] = asReplica(node, peer), facts
	case Promote, Rescue:
		followers := list.Map(append(p.s.Replicas(peer.ID), peer), func(n *cluster.Node) *cluster.Node { return asReplica(n, node) })
		return append(followers, asMaster(node, peer.Slots))
	default:
	}
	return []*cluster.Node{node}
}

func (p *applyPlanner) estimate(step Step) time.Duration {
	switch {
	case step.Action == Replicate:
		delay := time.Duration(p.facts[step.Peer.ID].Settings.Int(gate.SyncDelay)) * time.Second
		copying := time.Duration(step.Peer.Info.Keys())*syncTimePerKey + time.Duration(nodestate.DataBytes(step.Peer.Info)/syncBytesPerSecond)*time.Second
		return gossipTime + delay + copying
	case step.Action == Forget && step.Node.Reachable():
		return gossipTime + quietTime
	}
	return gossipTime
}

// gatedStep is a step with the verdicts that it needs. Only those for its action are set.
type gatedStep struct {
	role     role
	failover *FailoverPlan
	erasure  gate.Erasure
}

func (g gatedStep) risks() []risk.Risk {
	return slices.Concat(cmp.Or(g.role.admission, &gate.Verdict{}).Risks, g.role.verdict.Risks, cmp.Or(g.failover, &FailoverPlan{}).Risks, g.erasure.Risks)
}

// gateStep serves both the plan and its run. with are the nodes of the same round.
func gateStep(s *cluster.Snapshot, step Step, with []*cluster.Node, facts gate.Facts) (g gatedStep, err error) {
	node := step.Node
	switch g.role = (role{node: node, joining: true}); step.Action {
	case Promote:
		g.failover, err = planHandover(s, node, facts, true)
		return g, err
	case Rescue:
		g.failover, err = PlanFailover(s, node, gate.Promotion{Mode: gate.Force}, facts)
		return g, err
	case Forget, Reset:
		g.erasure, err = gate.Erase(s, gate.Erasure{Node: node, With: with, Final: true}, facts)
		return g, err
	case Replicate:
		following, err := gate.Follow(s, gate.Following{Node: node, Master: step.Peer}, facts)
		if g.role = roleOf(following, true); err != nil || !isBlank(node) {
			return g, err
		}
	default:
	}
	admission, err := gateJoin(s, node, step.Action == Join, facts)
	g.role.admission = &admission
	return g, err
}
