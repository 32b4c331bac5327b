package view

import (
	"fmt"
	"strconv"
	"time"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Failover is the plan or the result of promoting a replica.
type Failover struct {
	Promoted Node            `json:"promoted"`
	Replaced Node            `json:"replaced"`
	Slots    cluster.SlotSet `json:"slots"`
	Mode     gate.Mode       `json:"mode"`

	risky, done bool
}

// FailoverOf returns the view of a plan.
func FailoverOf(plan *membership.FailoverPlan) Failover {
	return Failover{Promoted: nodeOf(plan.Replica), Replaced: nodeOf(plan.Master), Slots: plan.Master.Slots, Mode: plan.Mode, risky: plan.Risks != nil}
}

// Outcome returns the result of carrying out the plan.
func (f Failover) Outcome() View {
	f.done = true
	return f
}

// Render implements [console.View].
func (f Failover) Render(p *console.Page) {
	if f.done {
		p.Prosef("%s is the master of %s.", f.Promoted, phrase.Slots(f.Slots))
		return
	}
	p.Prosef("Promote %s (%s) in place of %s (%s).", f.Promoted, f.Promoted.ID.Short(), f.Replaced, f.Replaced.ID.Short())
	if f.Mode == gate.Graceful && !f.risky {
		p.Prosef("Writes to %s pause for a moment, and none is lost.", phrase.Slots(f.Slots))
	}
}

type evacuation struct {
	Nodes     []Node     `json:"nodes"`
	Failovers []Failover `json:"failovers"`
	AllSlots  bool       `json:"keeps_all_slots"`
	Majority  bool       `json:"keeps_majority"`

	masters, remaining int
	done               bool
}

// EvacuationOf returns the view of a plan or, if done, of its result.
func EvacuationOf(plan *membership.EvacuationPlan, done bool) View {
	return evacuation{
		Nodes: NodesOf(plan.Nodes), Failovers: mapped(plan.Failovers, FailoverOf), AllSlots: plan.AllSlots, Majority: plan.KeepsMajority(),
		masters: plan.Masters, remaining: plan.Remaining, done: done,
	}
}

func (e evacuation) Render(p *console.Page) {
	keeps := "keeps all slots and a majority"
	if !e.AllSlots {
		keeps = "is no worse off, but some slots are not served now"
	}
	without := fmt.Sprintf("Without %s, the cluster %s (%d of %s).", phrase.List(e.Nodes), keeps, e.remaining, phrase.Count(e.masters, "master"))
	switch {
	case e.done && len(e.Failovers) > 0:
		p.Prosef("%s Afterwards, 'rcm spread' evens out the masters over the hosts again.", without)
	case e.done:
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

type spreadStep struct {
	Round  int              `json:"round"`
	Action placement.Action `json:"action"`
	Node   Node             `json:"node"`
	From   Node             `json:"from"`         // its master before
	To     *Node            `json:"to,omitempty"` // its master after a resync
}

type hostLoad struct {
	Host   string `json:"host"`
	Zone   string `json:"zone,omitempty"`
	Before int    `json:"masters_before"`
	After  int    `json:"masters_after"`
}

// SpreadPlan is the steps that lead to a better placement.
type SpreadPlan struct {
	Steps []spreadStep `json:"steps"`
	Hosts []hostLoad   `json:"hosts"`
	// Evacuated are the nodes whose marks are cleared.
	Evacuated []Node `json:"evacuated"`
	// CriticalHosts are those whose loss the result would not survive.
	CriticalHosts []string `json:"critical_hosts"`
}

// SpreadPlanOf returns the view of a plan that was made from the snapshot.
func SpreadPlanOf(plan *membership.SpreadPlan, s *cluster.Snapshot, zones placement.Zones) SpreadPlan {
	view := SpreadPlan{Steps: []spreadStep{}, Evacuated: NodesOf(plan.Evacuated), CriticalHosts: orEmpty(placement.CriticalHosts(plan.Shards))}
	for i, round := range plan.Rounds {
		for _, step := range round {
			row := spreadStep{Round: i + 1, Action: step.Action, Node: nodeOf(s.Node(step.Node.ID())), From: nodeOf(s.Node(step.From.ID()))}
			if step.Action == placement.Resync {
				row.To = new(nodeOf(s.Node(step.To.ID())))
			}
			view.Steps = append(view.Steps, row)
		}
	}

	rows := map[hostLoad]int{}
	load := func(n placement.Node) *hostLoad {
		key := hostLoad{Host: n.Host, Zone: n.Zone}
		if _, seen := rows[key]; !seen {
			rows[key], view.Hosts = len(view.Hosts), append(view.Hosts, key)
		}
		return &view.Hosts[rows[key]]
	}
	for _, node := range s.Reachable() {
		if host := load(zones.Node(node)); !node.Slots.IsZero() {
			host.Before++
		}
	}
	for _, shard := range plan.Shards {
		load(shard.Master).After++
	}
	return view
}

// Render implements [console.View].
func (s SpreadPlan) Render(p *console.Page) {
	if len(s.Evacuated) > 0 {
		p.Prosef("No longer treat %s as evacuated.", phrase.List(s.Evacuated))
	}
	if len(s.Steps) > 0 {
		s.renderSteps(p)
	}
	if len(s.CriticalHosts) == 0 {
		p.Prosef("The result is safe against the loss of any one host.")
	} else {
		p.Prosef("The result is not safe against the loss of a host: it depends on %s.", phrase.List(s.CriticalHosts))
	}
}

func (s SpreadPlan) renderSteps(p *console.Page) {
	p.Prosef("Spread the cluster with %s:", s.Outcome().work())
	p.Break()
	var steps, hosts [][]string
	for _, step := range s.Steps {
		becomes := "master"
		if step.To != nil {
			becomes = "replica of " + step.To.String()
		}
		steps = append(steps, []string{strconv.Itoa(step.Round), step.Node.String(), becomes, step.From.String()})
	}
	p.Table([]console.Column{{Title: "ROUND", Right: true}, {Title: "NODE"}, {Title: "BECOMES"}, {Title: "WAS REPLICA OF", Optional: true}}, steps)
	p.Break()

	for _, host := range s.Hosts {
		if host.Before != host.After {
			hosts = append(hosts, []string{host.Host, strconv.Itoa(host.Before), strconv.Itoa(host.After), host.Zone})
		}
	}
	if hosts != nil {
		p.Table([]console.Column{{Title: "HOST"}, {Title: "MASTERS", Right: true}, {Title: "AFTER", Right: true}, {Title: "ZONE", OmitEmpty: true}}, hosts)
		p.Break()
	}
}

// Spread counts the steps that were taken.
type Spread struct {
	Failovers int `json:"failovers"`
	Resyncs   int `json:"resyncs"`

	unmarked int
}

// Outcome returns the result of carrying out the plan.
func (s SpreadPlan) Outcome() Spread {
	failovers := len(list.Filter(s.Steps, func(step spreadStep) bool { return step.Action == placement.Failover }))
	return Spread{failovers, len(s.Steps) - failovers, len(s.Evacuated)}
}

func (s Spread) work() string { return twoCounts(s.Failovers, "failover", s.Resyncs, "resync") }

// Render implements [console.View].
func (s Spread) Render(p *console.Page) {
	switch {
	case s == (Spread{}):
		p.Prosef("Nothing to do: no safe change improves the placement.")
	case s.Failovers+s.Resyncs == 0:
		p.Prosef("Cleared %s; no safe change improves the placement.", phrase.Count(s.unmarked, "mark"))
	default:
		p.Prosef("Finished %s.", s.work())
	}
}

// RestartPlan leaves out the command, which may hold a password.
type RestartPlan struct {
	Since string        `json:"since"`
	Steps []restartStep `json:"steps"`
	Done  []Node        `json:"already_restarted"`
}

type restartStep struct {
	Node     Node `json:"node"`
	Restart  bool `json:"restart"`
	Master   bool `json:"master"`
	Downtime bool `json:"downtime"`

	isMaster, down bool
}

// RestartPlanOf returns the view of a plan, without the masters that need no step.
func RestartPlanOf(plan *membership.RestartPlan) RestartPlan {
	view := RestartPlan{Since: plan.Since.UTC().Format(time.RFC3339Nano), Steps: []restartStep{}, Done: NodesOf(plan.Done)}
	for _, step := range plan.Steps {
		if node := step.Node; step.Restart || !node.IsMaster() {
			view.Steps = append(view.Steps, restartStep{nodeOf(node), step.Restart, step.Master, step.Downtime, node.IsMaster(), !node.Reachable()})
		}
	}
	return view
}

// Render implements [console.View].
func (r RestartPlan) Render(p *console.Page) {
	if len(r.Done) > 0 {
		p.Prosef("Restarted since %s: %s.", r.Since, phrase.List(r.Done))
	}
	if len(r.Steps) == 0 {
		p.Prosef("No node is left to restart.")
		return
	}
	p.Prosef("One node at a time, each once the last is back and in sync:")
	for _, step := range r.Steps {
		p.Linef("  %s (%s): %s", step.Node, step.Node.ID.Short(), step.describe())
	}
}

func (s restartStep) describe() string {
	switch {
	case !s.Restart:
		return "promote it again"
	case s.Downtime:
		return "pause its writes, save, and restart it as a master"
	case s.Master && s.isMaster:
		return "fail it over, restart it, and promote it again"
	case s.Master:
		return "restart it, and promote it again"
	case s.down:
		return "restart it; it does not answer now"
	}
	return "restart it"
}

type restartResult struct {
	Since     string          `json:"since"`
	Restarted []restartedNode `json:"restarted"`
	Seconds   float64         `json:"seconds"`
	Complete  bool            `json:"-"`
}

type restartedNode struct {
	Node
	Server string `json:"server"`
}

// Outcome returns the view of a run of the plan.
func (r RestartPlan) Outcome(restarted []*cluster.Node, took time.Duration, complete bool) View {
	return restartResult{r.Since, mapped(restarted, func(n *cluster.Node) restartedNode {
		return restartedNode{nodeOf(n), n.Info.Version().String()}
	}), took.Round(time.Millisecond).Seconds(), complete}
}

func (r restartResult) Render(p *console.Page) {
	servers := list.Distinct(mapped(r.Restarted, func(node restartedNode) string { return node.Server }))
	text := fmt.Sprintf("Restarted %s in %.1f s", phrase.Count(len(r.Restarted), "node"), r.Seconds)
	if len(servers) > 0 {
		text += ", now on " + phrase.List(servers)
	}
	if r.Complete {
		text += ". The masters are those from before"
	}
	p.Prosef("%s.", text)
}
