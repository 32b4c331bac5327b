// Package repair fixes broken clusters. [NewPlan] is pure: it turns a [State] into
// steps with their reasons. A [Repairer] reads that state and runs the steps.
package repair

import (
	"cmp"
	"slices"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Options enable the repairs that are off by default.
type Options struct {
	// Abandon gives up the data of dead masters that no replica can replace, and keys
	// that a node is about to drop and that cannot be saved.
	Abandon bool
	// Forget drops dead nodes and unanswered handshakes.
	Forget bool
	// RescueStrays puts the keys that clients cannot reach in the rescue file.
	RescueStrays bool
	// Search moves stray keys in every slot, not only in the slots that need another repair.
	Search bool
	// CoverBlank gives every slot to an empty server that is in no cluster, as redis-cli does.
	CoverBlank bool
}

// Needs reports whether a repair depends on a node's answer.
func (o Options) Needs(s *cluster.Snapshot, node *cluster.Node) bool {
	master := s.Node(node.MasterID)
	return o.Forget || master == nil || !master.Reachable()
}

// Action is a kind of [Step]. Scripts match these names.
type Action string

// The actions, in the order in which they run. That order keeps keys safe. A master that loses a
// slot to a higher config epoch (is "outranked") deletes its keys in it. So rival claims are
// withdrawn before nodes meet, and wrong views are corrected before any epoch rises. A source that
// loses its last slot may be flushed, so its stray keys are moved out before moves are finished.
const (
	Save     Action = "save"     // Node's keys that Peers lack are copied to the rescue file
	Promote  Action = "promote"  // Node takes the place of Peer
	Withdraw Action = "withdraw" // Node gives up its claim to Slots, in favour of Peer if there is one
	Rejoin   Action = "rejoin"   // Node meets Peers
	Align    Action = "align"    // Peers learn that Node owns Slots
	Cover    Action = "cover"    // Node claims Slots
	Close    Action = "close"    // Node drops its markers for Slots
	Rescue   Action = "rescue"   // Node's keys in Slots go to the rescue file
	Carry    Action = "carry"    // Node's keys in Slots go to Peer
	Finish   Action = "finish"   // Slots move from Node to Peer
	Follow   Action = "follow"   // Node becomes a replica of Peer
	Join     Action = "join"     // Node, an outsider, is emptied and becomes a replica of Peer
	Forget   Action = "forget"   // Peers drop Node
)

func (a Action) rank() int {
	return slices.Index([]Action{Save, Promote, Withdraw, Rejoin, Align, Cover, Close, Rescue, Carry, Finish, Follow, Join, Forget}, a)
}

// Step is one repair.
type Step struct {
	Action     Action
	Node, Peer *cluster.Node
	Peers      []*cluster.Node
	Slots      cluster.SlotSet
	Reason     string

	// Keys is the number of keys that the step moves, compares or leaves on its Node.
	Keys int64
	// Lost is the number of keys that are given up because they cannot be read.
	Lost int64
	// Doubtful are the slots in which the step must reveal no key without consent.
	Doubtful cluster.SlotSet
	// Holders is the number of masters with keys in a Cover's slots, up to 2.
	Holders int
	// Served marks a Carry whose Node was serving its keys, so that its copies win.
	Served bool
	// Takeover marks a Promote without an election.
	Takeover bool
	// Returns marks a Finish that gives slots back to Peer, their former owner.
	Returns bool
	// Isolated marks a Promote that runs before a Rejoin, while Node cannot reach its peers.
	Isolated bool
	// Abandons marks a step that gives up data for good.
	Abandons bool

	withdraws bool // from the slots, right after a Promote
	gated     gated
}

// Revives reports whether the step makes keys visible that clients cannot reach now.
func (s Step) Revives() bool {
	return (s.Action == Carry && !s.Served || s.Action == Finish) && s.Keys > 0
}

// Obstacle is a problem that the plan cannot repair.
type Obstacle struct {
	Text advice.Text
	// NeedsAbandon says that [Options.Abandon] would overcome it.
	NeedsAbandon bool
}

// Plan is the repairs that the present state calls for. Some of them uncover
// others, so plan again after running it.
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

func (p Plan) promoted() (nodes []*cluster.Node) {
	for _, step := range p.Steps {
		if step.Action == Promote {
			nodes = append(nodes, step.Node)
		}
	}
	return nodes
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
	// No key can travel while the cluster is down, and with an obstacle it stays so.
	p.Steps = slices.DeleteFunc(p.Steps, func(s Step) bool {
		return (s.Action == Rescue || s.Action == Carry || s.Action == Finish) && len(p.Obstacles) > 0 && s.Node.Info["cluster_state"] == "fail"
	})
	slices.SortStableFunc(p.Steps, func(a, b Step) int { return a.Action.rank() - b.Action.rank() })
	p.assess()
	return p.Plan
}

// plan stops after each stage whose outcome the next one depends on.
func (p *planner) plan() {
	if health.IsBlank(p.Snapshot) && !p.options.CoverBlank {
		p.block(false, "%s is empty and in no cluster, so there is nothing to repair; if it replaces a node, name the other nodes too; otherwise %s", p.Entry, health.BlankAdvice(p.Snapshot))
		return
	}
	holders, newReplicas := p.classifyOutsiders()
	// While nodes cannot reach each other, other problems may be only symptoms of that.
	if len(p.Obstacles) > 0 || p.rejoin(keep(holders, p.mayReplace)) {
		return
	}
	if !p.promoteOverEmptiedMasters() {
		p.Steps = nil
	}
	if len(p.Steps)+len(p.Obstacles) > 0 {
		return
	}
	// A replica can take over only from the master that it names.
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

func (p *planner) block(needsAbandon bool, format string, args ...any) {
	p.Obstacles = append(p.Obstacles, Obstacle{advice.Textf(format, args...), needsAbandon})
}

// add merges a step into an earlier one that differs only in slots, keys and peers.
func (p *planner) add(step Step) {
	for i := range slices.Backward(p.Steps) {
		s := &p.Steps[i]
		if s.Action == step.Action && s.Node == step.Node && s.Peer == step.Peer && s.Reason == step.Reason && s.Holders == step.Holders && s.Abandons == step.Abandons {
			s.Slots, s.Keys = s.Slots.Union(step.Slots), s.Keys+step.Keys
			for _, peer := range step.Peers {
				if !slices.Contains(s.Peers, peer) {
					s.Peers = append(s.Peers, peer)
				}
			}
			return
		}
	}
	p.Steps = append(p.Steps, step)
}

func keep(nodes []*cluster.Node, wanted func(*cluster.Node) bool) []*cluster.Node {
	var kept []*cluster.Node
	for _, node := range nodes {
		if wanted(node) {
			kept = append(kept, node)
		}
	}
	return kept
}
