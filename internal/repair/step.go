package repair

import (
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Action is a kind of [Step]. Scripts match these names.
type Action string

// The actions, in the order in which they run. That order keeps keys safe:
//
//   - A master deletes its keys in a slot when it is "outranked": when another claims that slot with a higher
//     config epoch. So rival claims are withdrawn before nodes meet, and views are corrected before any epoch rises.
//   - A master that loses its last slot may become a replica, and drop all keys. So its stray
//     keys are moved out before moves are finished.
const (
	Save     Action = "save"     // Node's keys that Peers lack are copied to the rescue file
	Promote  Action = "promote"  // Node takes the place of Peer
	Withdraw Action = "withdraw" // Node gives up its claim to Slots, in favour of Peer if there is one
	Rejoin   Action = "rejoin"   // Node meets Peers
	Align    Action = "align"    // Peers learn that Node owns Slots
	Cover    Action = "cover"    // Node claims Slots
	Discard  Action = "discard"  // the stale copies and tokens of a move in Slots, which Node owns, are deleted
	Close    Action = "close"    // Node drops its markers for Slots
	Rescue   Action = "rescue"   // Node's keys in Slots go to the rescue file
	Carry    Action = "carry"    // Node's keys in Slots go to Peer
	Finish   Action = "finish"   // Slots move from Node to Peer
	Follow   Action = "follow"   // Node becomes a replica of Peer
	Join     Action = "join"     // Node, an outsider, is emptied and becomes a replica of Peer
	Forget   Action = "forget"   // Peers drop Node
)

func (a Action) rank() int {
	return slices.Index([]Action{Save, Promote, Withdraw, Rejoin, Align, Cover, Discard, Close, Rescue, Carry, Finish, Follow, Join, Forget}, a)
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
	// Doubtful are the slots whose keys clients may have deleted. Bringing those back needs consent.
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

	withdraws bool // marks a Promote whose Node gives up the slots right afterwards
	gated     gated
}

// Revives reports whether the step makes keys visible that clients cannot reach now.
func (s Step) Revives() bool {
	return (s.Action == Carry && !s.Served || s.Action == Finish) && s.Keys > 0
}

// String says what the step does.
func (s Step) String() string {
	copies := slices.Concat(s.gated.promotion.Copies, s.gated.following.Copies, s.gated.admission.Copies)
	if users := list.FlatMap(copies, gate.Copy.UserNames); users != nil {
		return fmt.Sprintf("%s; first give it the ACL users that it lacks (%s)", s.describe(), phrase.List(users))
	}
	return s.describe()
}

func (s Step) describe() string {
	slots := phrase.Slots(s.Slots)
	switch s.Action {
	case Save:
		return s.describeSave()
	case Rejoin:
		return fmt.Sprintf("Introduce %s to %s", s.Node, phrase.List(s.Peers))
	case Promote:
		return s.describePromotion()
	case Withdraw:
		if s.Peer == nil {
			return fmt.Sprintf("Withdraw the claim of %s to %s, which leaves its %s in place", s.Node, slots, phrase.Count(s.Keys, "key"))
		}
		return fmt.Sprintf("Withdraw the claim of %s to %s, in favour of %s", s.Node, slots, s.Peer)
	case Align:
		return fmt.Sprintf("Tell %s that %s owns %s", phrase.List(s.Peers), s.Node, slots)
	case Cover:
		return fmt.Sprintf("Give %s to %s", slots, s.Node)
	case Discard:
		return fmt.Sprintf("Delete the copies and tokens that a move has left in %s of %s", slots, s.Node)
	case Close:
		return fmt.Sprintf("Close %s on %s", slots, s.Node)
	case Rescue:
		return fmt.Sprintf("Move %s in %s from %s to the rescue file", phrase.Count(s.Keys, "key"), slots, s.Node)
	case Carry:
		if s.Keys == 0 { // a rival owner can get keys until it withdraws, so there may be some by then
			return fmt.Sprintf("Carry any keys in %s from %s to %s", slots, s.Node, s.Peer)
		}
		return fmt.Sprintf("Carry %s in %s from %s to %s", phrase.Count(s.Keys, "key"), slots, s.Node, s.Peer)
	case Finish:
		if s.Returns {
			return fmt.Sprintf("Move %s from %s back to %s, which has %s in them", slots, s.Node, s.Peer, phrase.Count(s.Keys, "key"))
		}
		return fmt.Sprintf("Finish moving %s from %s to %s", slots, s.Node, s.Peer)
	case Follow:
		return fmt.Sprintf("Make %s a replica of %s", s.Node, s.Peer)
	case Join:
		if s.Keys > 0 {
			return fmt.Sprintf("Empty %s, now that its keys have other copies, and add it as a replica of %s", s.Node, s.Peer)
		}
		return fmt.Sprintf("Add %s as a replica of %s", s.Node, s.Peer)
	case Forget:
		if s.Node.Address.Host == "" {
			return "Forget node " + s.Node.ID.Short()
		}
		return fmt.Sprintf("Forget %s (%s)", s.Node, s.Node.ID.Short())
	}
	return string(s.Action)
}

func (s Step) describePromotion() string {
	text := fmt.Sprintf("Promote %s in place of %s", s.Node, s.Peer)
	if s.Takeover {
		text += ", without a vote"
	}
	if s.Lost > 0 {
		text += fmt.Sprintf("; give up its %s of other shards", phrase.Count(s.Lost, "key"))
	}
	return text
}

func (s Step) describeSave() string {
	compare := fmt.Sprintf("Compare %s on %s with %s, and copy those that are missing or differ to the rescue file", phrase.Count(s.Keys, "key"), s.Node, phrase.List(s.Peers))
	switch {
	case s.Lost == 0:
		return compare
	case s.Keys == 0:
		return fmt.Sprintf("Give up %s on %s that cannot be read", phrase.Count(s.Lost, "key"), s.Node)
	}
	return fmt.Sprintf("%s; give up %s that cannot be read", compare, phrase.Count(s.Lost, "key"))
}
