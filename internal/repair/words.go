package repair

import (
	"fmt"

	"github.com/rcm-cli/rcm/internal/phrase"
)

// String says what the step does.
func (s Step) String() string {
	slots := phrase.Slots(s.Slots)
	switch s.Action {
	case Rejoin:
		return fmt.Sprintf("Introduce %s to %s", s.Node, phrase.List(s.Peers))
	case Promote:
		if s.Takeover {
			return fmt.Sprintf("Promote %s in place of %s, without a vote", s.Node, s.Peer)
		}
		return fmt.Sprintf("Promote %s in place of %s", s.Node, s.Peer)
	case Withdraw:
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
		return fmt.Sprintf("Finish moving %s from %s to %s", slots, s.Node, s.Peer)
	case Follow:
		return fmt.Sprintf("Make %s a replica of %s", s.Node, s.Peer)
	case Forget:
		return fmt.Sprintf("Forget %s (%s)", s.Node, s.Node.ID.Short())
	}
	return string(s.Action)
}
