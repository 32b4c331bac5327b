package ui

import (
	"fmt"

	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/support/phrase"
)

// Evacuation is the plan or the result of taking every master off some nodes.
type Evacuation struct {
	Nodes     []Node     `json:"nodes"`
	Failovers []Failover `json:"failovers"`
	AllSlots  bool       `json:"keeps_all_slots"`
	Majority  bool       `json:"keeps_majority"`
	Done      bool       `json:"-"`

	masters, remaining int
}

// EvacuationOf returns the view of a plan.
func EvacuationOf(plan *membership.EvacuationPlan) Evacuation {
	return Evacuation{
		Nodes: NodesOf(plan.Nodes), Failovers: mapped(plan.Failovers, FailoverOf), AllSlots: plan.AllSlots, Majority: plan.KeepsMajority(),
		masters: plan.Masters, remaining: plan.Remaining,
	}
}

// Render implements [View].
func (e Evacuation) Render(p *Page) {
	keeps := "keeps all slots and a majority"
	if !e.AllSlots {
		keeps = "is no worse off, but some slots are not served now"
	}
	without := fmt.Sprintf("Without %s, the cluster %s (%d of %s).", phrase.List(e.Nodes), keeps, e.remaining, phrase.Count(e.masters, "master"))
	switch {
	case e.Done && len(e.Failovers) > 0:
		p.Prosef("%s Afterwards, 'rcm spread' evens out the masters over the hosts again.", without)
	case e.Done:
		p.Prosef("%s", without)
	case len(e.Failovers) == 0:
		p.Prosef("There is no master to fail over.")
	default:
		p.Prosef("Fail over %s, with a pause of writes for each and none lost:", phrase.Count(len(e.Failovers), "master"))
		for _, f := range e.Failovers {
			p.Linef("  %s -> %s: %s", f.Replaced, f.Promoted, phrase.Slots(f.Slots))
		}
		p.Prosef("The cluster then %s without %s.", keeps, phrase.List(e.Nodes))
	}
}
