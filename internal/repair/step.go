package repair

import (
	"fmt"

	"github.com/rcm-cli/rcm/internal/support/phrase"
)

// String says what the step does.
func (s Step) String() string {
	if users := s.gated.users(); users != nil {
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
	case Close:
		return fmt.Sprintf("Close %s on %s", slots, s.Node)
	case Rescue:
		return fmt.Sprintf("Move %s in %s from %s to the rescue file", phrase.Count(s.Keys, "key"), slots, s.Node)
	case Carry:
		if s.Keys == 0 { // a rival owner takes writes until it withdraws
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
