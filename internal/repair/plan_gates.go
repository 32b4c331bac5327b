package repair

import (
	"cmp"
	"math"
	"slices"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// gated is what the gates have said of a step.
type gated struct {
	promotion gate.Promotion
	following gate.Following
	erasure   gate.Erasure
	admission gate.Verdict // to the cluster, or for a Cover, to its first slots

	risks []risk.Risk
	// averted are the gates' risks that do not apply, or that other steps of the plan remove.
	averted []risk.Risk
}

// needsFacts reports whether a step's gate depends on [State.Facts].
func (s Step) needsFacts() bool {
	return slices.Contains([]Action{Promote, Rejoin, Follow, Join}, s.Action) || s.Action == Cover && s.Node.Slots.IsZero()
}

// throughGates returns a step with the verdicts of its gates, or their refusal.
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

// admitCovers is [planner.admit] for every Cover.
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

// users returns the ACL users that the step copies to its node.
func (g gated) users() (names []string) {
	for _, c := range slices.Concat(g.promotion.Copies, g.following.Copies, g.admission.Copies) {
		names = append(names, c.UserNames()...)
	}
	return names
}
