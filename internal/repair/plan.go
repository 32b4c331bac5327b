// Package repair fixes broken clusters. A [Repairer] reads a [State] (state.go), [NewPlan] turns it
// into steps with their reasons (plan*.go, which are pure), and the Repairer runs those and checks
// the result (run*.go). step.go has the steps, and says why they run in their order.
//
//   - plan: the stages of planning, and the gates that can refuse a step
//   - plan_rejoin, run_nodes: servers outside the cluster, and members that cannot reach each other
//   - plan_dead, plan_replicas, run_nodes: dead masters, promotions, and whom a replica follows
//   - plan_slots, run_slots, run_keys: one owner for each slot, open slots, and keys on the wrong master
//   - plan_risks, run_keys: keys that a step would drop or bring back, and the rescue file
package repair

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Options enable the repairs that are off by default.
type Options struct {
	// Abandon gives up the data of dead masters without a replacement, and doomed keys that cannot be saved.
	Abandon bool
	// Forget drops dead nodes and unanswered handshakes.
	Forget bool
	// RescueStrays puts the keys that clients cannot reach in the rescue file.
	RescueStrays bool
	// Search moves stray keys in every slot, not only in the slots that need another repair.
	Search bool
	// CoverBlank gives every slot to an empty server that is in no cluster.
	CoverBlank bool
}

func (o Options) needs(s *cluster.Snapshot, node *cluster.Node) bool {
	master := s.Node(node.MasterID)
	return o.Forget || master == nil || !master.Reachable()
}

// Obstacle is a problem that the plan cannot repair.
type Obstacle struct {
	Text advice.Text
	// NeedsAbandon says that [Options.Abandon] would overcome it.
	NeedsAbandon bool
}

// Plan is the repairs that can be chosen now. Some make others possible, so plan again after running it.
type Plan struct {
	Steps     []Step
	Obstacles []Obstacle
	Risks     []risk.Risk

	// successors maps each outranked master to the master that it will replicate.
	successors map[cluster.NodeID]*cluster.Node
	// holders are the outsiders that join as masters, with their keys.
	holders []*cluster.Node
}

// Abandons reports whether any step gives up data.
func (p Plan) Abandons() bool {
	return slices.ContainsFunc(p.Steps, func(s Step) bool { return s.Abandons })
}

func (p Plan) promoted() []*cluster.Node {
	promotions := list.Filter(p.Steps, func(s Step) bool { return s.Action == Promote })
	return list.Map(promotions, func(s Step) *cluster.Node { return s.Node })
}

// masterAfterRejoin returns the master that a node will replicate, or "" if it will be a master.
func (p Plan) masterAfterRejoin(node *cluster.Node) cluster.NodeID {
	if slices.Contains(p.promoted(), node) {
		return ""
	}
	if successor := p.successors[cmp.Or(node.MasterID, node.ID)]; successor != nil {
		return successor.ID
	}
	return node.MasterID
}

// planner builds a plan. A method that reports false has added an obstacle, and no dependent step may be planned.
type planner struct {
	State
	Plan
	options Options
	masters []*cluster.Node // that answer
	// frozen are the slots that are left alone until their dead master returns or is replaced.
	frozen cluster.SlotSet
	// awaited are the dead nodes that must not be forgotten yet.
	awaited map[cluster.NodeID]bool
	// adopted counts the replicas that the plan gives to each master.
	adopted map[*cluster.Node]int
}

// NewPlan plans the repair of a cluster.
func NewPlan(state State, options Options) Plan {
	p := &planner{
		State: state, options: options, masters: state.LiveMasters(),
		Plan:    Plan{successors: map[cluster.NodeID]*cluster.Node{}},
		awaited: map[cluster.NodeID]bool{}, adopted: map[*cluster.Node]int{},
	}
	p.plan()
	// A node with cluster_state:fail refuses MIGRATE, and while there is an obstacle it stays in that state.
	p.Steps = slices.DeleteFunc(p.Steps, func(s Step) bool {
		return (s.Action == Discard || s.Action == Rescue || s.Action == Carry || s.Action == Finish) && len(p.Obstacles) > 0 && s.Node.Info["cluster_state"] == "fail"
	})
	slices.SortStableFunc(p.Steps, func(a, b Step) int { return a.Action.rank() - b.Action.rank() })
	p.assess()
	return p.Plan
}

// plan stops after each stage whose outcome the next one depends on.
func (p *planner) plan() {
	if health.IsBlank(p.Snapshot) && !p.options.CoverBlank {
		p.block("%s is empty and in no cluster, so there is nothing to repair; if it replaces a node, name the other nodes too; otherwise %s", p.Entry, health.BlankAdvice(p.Snapshot))
		return
	}
	holders, newReplicas := p.classifyOutsiders()
	// While nodes cannot reach each other, other problems may be only symptoms of that.
	if len(p.Obstacles) > 0 || p.rejoin(list.Filter(holders, p.mayReplace)) {
		return
	}
	if !p.promoteOverEmptiedMasters() {
		p.Steps = nil
	}
	if len(p.Steps)+len(p.Obstacles) > 0 {
		return
	}
	// This comes before promotions, because a chained replica cannot take over from the master at the top.
	if p.repoint(); len(p.Steps) > 0 {
		return
	}
	allAnswered := p.blockOnUnusable(!p.unserved().IsZero())
	if p.replaceDeadMasters(); !allAnswered {
		return
	}
	p.planSlots()
	if len(p.Steps) == 0 && p.frozen.IsZero() && problemSlots(p.Snapshot).IsZero() {
		p.demoteDisplaced()
		p.join(newReplicas)
	} else if newReplicas != nil && len(p.Steps) > 0 {
		return // forget nothing yet: the dead nodes show which shards need the new replicas
	}
	if p.options.Forget {
		p.forgetDead()
	}
}

func (p *planner) block(format string, args ...any) {
	text := fmt.Sprintf(format, args...)
	if !slices.ContainsFunc(p.Obstacles, func(o Obstacle) bool { return o.Text.String() == text }) {
		p.Obstacles = append(p.Obstacles, Obstacle{Text: advice.Textf(format, args...)})
	}
}

func (p *planner) blockUnlessAbandoned(format string, args ...any) {
	p.Obstacles = append(p.Obstacles, Obstacle{advice.Textf(format, args...), true})
}

// add merges a step into an earlier one that differs only in slots, keys and peers.
func (p *planner) add(step Step) {
	for i := range slices.Backward(p.Steps) {
		s := &p.Steps[i]
		if s.Action == step.Action && s.Node == step.Node && s.Peer == step.Peer && s.Reason == step.Reason && s.Holders == step.Holders && s.Abandons == step.Abandons {
			s.Slots, s.Keys = s.Slots.Union(step.Slots), s.Keys+step.Keys
			s.Peers = append(s.Peers, list.Filter(step.Peers, func(n *cluster.Node) bool { return !slices.Contains(s.Peers, n) })...)
			return
		}
	}
	p.Steps = append(p.Steps, step)
}

type gated struct {
	promotion gate.Promotion
	following gate.Following
	erasure   gate.Erasure
	admission gate.Verdict // to the cluster, or for a Cover, to its first slots

	risks []risk.Risk
	// averted are the gates' risks that do not apply, or that other steps of the plan remove.
	averted []risk.Risk
}

func (s Step) needsFacts() bool {
	return slices.Contains([]Action{Promote, Rejoin, Follow, Join}, s.Action) || s.Action == Cover && s.Node.Slots.IsZero()
}

func (p *planner) throughGates(step Step) (_ Step, err error) {
	g, node := &step.gated, step.Node
	switch step.Action {
	case Promote:
		g.promotion = gate.Promotion{Replica: node, Master: step.Peer, Mode: gate.Force}
		if step.Takeover {
			g.promotion.Mode = gate.Takeover
		}
		if step.Abandons {
			g.promotion.Asked = risk.Unreachable
		}
		g.promotion, err = gate.Promote(p.Snapshot, g.promotion, p.Facts)
	case Follow:
		g.following, err = gate.Follow(p.Snapshot, gate.Following{Node: node, Master: step.Peer, AllowLockedOut: true}, p.Facts)
	case Join:
		var eraseErr, joinErr error
		g.erasure, eraseErr = gate.Erase(p.Snapshot, gate.Erasure{Node: node}, p.Facts)
		g.admission, joinErr = gate.Join(node, p.masters, false, p.Facts)
		g.following, err = gate.Follow(p.Snapshot, gate.Following{Node: node, Master: step.Peer}, p.Facts)
		err = cmp.Or(eraseErr, joinErr, err)
	case Cover:
		g.admission, err = p.takeSlots(node)
	case Rejoin:
		if slices.Contains(p.holders, node) {
			g.admission, err = gate.Join(node, p.masters, true, p.Facts)
		}
	}
	risks := slices.Concat(g.promotion.Risks, g.following.Risks, g.erasure.Risks, g.admission.Risks)
	g.averted, g.risks = list.Split(risks, func(r risk.Risk) bool { return p.averts(step, r) })
	return step, err
}

// takeSlots is the gate of a Cover. Slots without an owner have no source to compare the master with,
// so one that gets its first slots is compared with the master that has the most.
func (p *planner) takeSlots(master *cluster.Node) (gate.Verdict, error) {
	var sources []*cluster.Node
	if biggest := slices.MaxFunc(p.masters, func(a, b *cluster.Node) int { return a.Slots.Len() - b.Slots.Len() }); master.Slots.IsZero() && !biggest.Slots.IsZero() {
		sources = append(sources, biggest)
	}
	return gate.TakeSlots(p.Snapshot, master, sources, p.Facts)
}

func (p *planner) admitCovers() bool {
	copied := map[*cluster.Node]bool{}
	for i := range p.Steps {
		step := &p.Steps[i]
		if step.Action != Cover {
			continue
		}
		if !p.admit(step) {
			return false
		}
		if copied[step.Node] { // an earlier Cover copies the same users and libraries
			step.gated.admission.Copies = nil
		}
		copied[step.Node] = true
	}
	return true
}

// averts reports whether a gate's risk does not apply to a step, or is removed by other steps.
func (p *planner) averts(step Step, r risk.Risk) bool {
	switch {
	case r.Code == gate.OnlyCopy: // protectKeys saves those keys first
		return true
	case step.Action == Cover:
		return r.Code == gate.LessPersistence // no key leaves its node
	case step.Action != Promote:
		return false
	case step.Slots.IsZero() || step.withdraws: // it will serve no client
		return true
	}
	return r.Code == gate.UnsyncedWrites && health.SyncedFromStranger(p.Snapshot, step.Node) // its link is up, but not to that master
}

// admit puts a step through its gates. If one refuses, it adds that as an obstacle and reports false.
func (p *planner) admit(step *Step) bool {
	var err error
	if *step, err = p.throughGates(*step); err != nil {
		p.block("%v", err)
	}
	return err == nil
}

// objections ranks the candidates for a step: a refusal is worse than any number of risks.
func (p *planner) objections(step Step) int {
	step, err := p.throughGates(step)
	if err != nil {
		return math.MaxInt16
	}
	return len(step.gated.risks)
}
