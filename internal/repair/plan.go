// Package repair mends broken clusters. [NewPlan] is pure: a [State] goes in, and
// steps with their reasons come out. A [Mender] reads that state and runs them.
package repair

import (
	"slices"

	"github.com/rcm-cli/rcm/internal/census"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// State is what a plan is made from.
type State struct {
	*cluster.Snapshot
	// Keys holds the live masters' key counts: in every slot that is in trouble
	// and, after a search, in all that they do not claim.
	Keys map[cluster.NodeID]census.Counts
	// Given holds the addresses at which the user says that nodes are now.
	Given map[cluster.NodeID]cluster.Address
	// Refusing says why a master that is to be given keys takes no writes, and the cure.
	Refusing map[cluster.NodeID]string
}

// Options allow the repairs that cannot be undone.
type Options struct {
	// Abandon gives up the data of dead masters that no replica can replace.
	Abandon bool
	// Forget drops dead nodes and unanswered handshakes.
	Forget bool
	// RescueStrays puts the keys that clients cannot reach in the rescue file.
	RescueStrays bool
}

// Needs reports whether a repair depends on what a node has to say.
func (o Options) Needs(s *cluster.Snapshot, node *cluster.Node) bool {
	master := s.Node(node.MasterID)
	return o.Forget || master == nil || !master.Reachable()
}

// Action is a kind of [Step]. Scripts match these names.
type Action string

// The actions, in the order in which they run. That order is what keeps keys safe.
// A node that is outranked deletes its keys, so rival claims are withdrawn and
// wrong views corrected before any epoch rises; and a source that loses its last
// slot may be flushed, so stray keys leave it before moves are finished.
const (
	Rejoin   Action = "rejoin"   // Node meets Peers
	Promote  Action = "promote"  // Node takes the place of Peer
	Withdraw Action = "withdraw" // Node gives up its claim to Slots, in favour of Peer
	Align    Action = "align"    // Peers learn that Node owns Slots
	Cover    Action = "cover"    // Node claims Slots
	Close    Action = "close"    // Node drops its markers for Slots
	Rescue   Action = "rescue"   // Node's keys in Slots go to the rescue file
	Carry    Action = "carry"    // Node's keys in Slots go to Peer
	Finish   Action = "finish"   // Slots move from Node to Peer
	Follow   Action = "follow"   // Node becomes a replica of Peer
	Forget   Action = "forget"   // Peers drop Node
)

func (a Action) rank() int {
	return slices.Index([]Action{Rejoin, Promote, Withdraw, Align, Cover, Close, Rescue, Carry, Finish, Follow, Forget}, a)
}

// Step is one repair.
type Step struct {
	Action     Action
	Node, Peer *cluster.Node
	Peers      []*cluster.Node
	Slots      cluster.SlotSet
	Reason     string

	// Keys is what a Carry or a Rescue moves, or what the Node of a Cover holds.
	Keys int64
	// Holders is the number of masters with keys in a Cover's slots, up to 2.
	Holders int
	// Served marks a Carry whose Node was serving its keys, so that its copies win.
	Served bool
	// Takeover marks a Promote without an election.
	Takeover bool
	// Abandons marks a step that gives up data for good.
	Abandons bool
}

// Revives reports whether the step shows clients keys that they cannot see now.
func (s Step) Revives() bool { return s.Action == Carry && !s.Served && s.Keys > 0 }

// Obstacle is a fault that a plan leaves alone.
type Obstacle struct {
	Text string
	// NeedsAbandon says that [Options.Abandon] would overcome it.
	NeedsAbandon bool
}

// Plan is the repairs that can be foreseen. Some of them uncover others, so plan
// again after running it.
type Plan struct {
	Steps     []Step
	Obstacles []Obstacle
}

// Abandons reports whether any step gives up data.
func (p Plan) Abandons() bool {
	return slices.ContainsFunc(p.Steps, func(s Step) bool { return s.Abandons })
}

type planner struct {
	State
	Plan
	options Options
	masters []*cluster.Node // that answer
	// frozen are the slots that wait for a dead master, or for its replica.
	frozen cluster.SlotSet
	// awaited are the dead nodes that still matter.
	awaited map[cluster.NodeID]bool
}

// NewPlan plans the repair of a cluster.
func NewPlan(state State, options Options) Plan {
	p := &planner{
		State: state, options: options, awaited: map[cluster.NodeID]bool{},
		masters: state.LiveMasters(),
	}
	// While nodes cannot hear each other, other faults may be only apparent.
	if p.rejoin(); len(p.Steps)+len(p.Obstacles) > 0 {
		return p.Plan
	}
	allHeard := p.noteUnusable()
	if p.replaceDeadMasters(); allHeard {
		p.mendSlots()
	}
	if options.Forget && allHeard {
		p.forgetDead()
	}
	// No key can travel while the cluster is down, and with an obstacle it stays so.
	p.Steps = slices.DeleteFunc(p.Steps, func(s Step) bool {
		return (s.Action == Rescue || s.Action == Carry || s.Action == Finish) && len(p.Obstacles) > 0 && s.Node.Info["cluster_state"] == "fail"
	})
	slices.SortStableFunc(p.Steps, func(a, b Step) int { return a.Action.rank() - b.Action.rank() })
	return p.Plan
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
