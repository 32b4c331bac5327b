package ui

import (
	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Failover is the plan or the result of promoting a replica.
type Failover struct {
	Promoted Node            `json:"promoted"`
	Replaced Node            `json:"replaced"`
	Slots    cluster.SlotSet `json:"slots"`
	Mode     gate.Mode       `json:"mode"`
	Done     bool            `json:"-"`

	risky bool
}

// FailoverOf returns the view of a plan.
func FailoverOf(plan *membership.FailoverPlan) Failover {
	return Failover{Promoted: NodeOf(plan.Replica), Replaced: NodeOf(plan.Master), Slots: plan.Master.Slots, Mode: plan.Mode, risky: plan.Risks != nil}
}

// Render implements [View].
func (f Failover) Render(p *Page) {
	if f.Done {
		p.Prosef("%s is the master of %s.", f.Promoted, phrase.Slots(f.Slots))
		return
	}
	p.Prosef("Promote %s (%s) in place of %s (%s).", f.Promoted, f.Promoted.ID.Short(), f.Replaced, f.Replaced.ID.Short())
	if f.Mode == gate.Graceful && !f.risky {
		p.Prosef("Writes to %s pause for a moment, and none is lost.", phrase.Slots(f.Slots))
	}
}
