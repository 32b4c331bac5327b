package password

import (
	"fmt"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// AddPlan makes a new password work beside the old ones.
type AddPlan struct {
	Login
	States []State
	// Lacking do not accept the new password yet. Switching are to replicate with it, and do not yet.
	Lacking, Switching []*cluster.Node
}

// PlanAdd plans what is left of adding a password.
func PlanAdd(login Login, states []State) (*AddPlan, error) {
	if err := checkUser(login.User, states); err != nil {
		return nil, err
	}
	return &AddPlan{
		Login: login, States: states,
		Lacking:   where(states, func(s State) bool { return !s.HasNew }),
		Switching: where(states, func(s State) bool { return s.MasterAuth == Unset || s.MasterAuth == HoldsOld }),
	}, nil
}

// RemovesNewer is the risk of keeping a password while one that was added later goes.
const RemovesNewer risk.Code = "removes-newer-password"

// RetirePlan removes every password of a user but the new one.
type RetirePlan struct {
	Login
	States []State
	// Holding still have another password.
	Holding []*cluster.Node
	Risks   []risk.Risk
}

// PlanRetire plans what is left of retiring the old passwords. Unless the one to keep was
// named, it must be the latest, so that logging in with the old one cannot remove the new.
func PlanRetire(login Login, named bool, states []State) (*RetirePlan, error) {
	if err := checkUser(login.User, states); err != nil {
		return nil, err
	}
	later := where(states, func(s State) bool { return s.HasLater })
	if later != nil && !named {
		return nil, fmt.Errorf("rcm logged in with a password that is not the latest of user %s on %s, so nothing was changed; "+
			"log in with the new one, or name the one to keep with --new-password-file", login.User, phrase.List(later))
	}
	if nodes := where(states, func(s State) bool { return !s.HasNew }); nodes != nil {
		return nil, fmt.Errorf("user %s does not have the new password on %s, so nothing was changed; run 'rcm password add' first", login.User, phrase.List(nodes))
	}
	if nodes := where(states, func(s State) bool { return s.MasterAuth == HoldsOld }); nodes != nil {
		return nil, fmt.Errorf("replication still uses another password on %s, so nothing was changed; run 'rcm password add' with the one to keep first", phrase.List(nodes))
	}
	plan := &RetirePlan{Login: login, States: states, Holding: where(states, func(s State) bool { return s.Others > 0 || s.RequirePass == HoldsOld })}
	if later != nil {
		plan.Risks = []risk.Risk{{
			Code: RemovesNewer, Flag: risk.Downtime, Subject: login.User, Remedy: "name the latest password as the one to keep",
			Message: fmt.Sprintf("user %s has a newer password than the one to keep on %s, and clients that have switched to it would be locked out", login.User, phrase.List(later)),
		}}
	}
	return plan, nil
}

func checkUser(user string, states []State) error {
	if nodes := where(states, func(s State) bool { return s.Missing }); nodes != nil {
		return fmt.Errorf("there is no such user on %s, so nothing was changed; check its name, or create it there with ACL SETUSER", phrase.List(nodes))
	}
	if nodes := where(states, func(s State) bool { return s.Off }); nodes != nil {
		return fmt.Errorf("user %s is off on %s, where no password would let it log in, so nothing was changed", user, phrase.List(nodes))
	}
	if nodes := where(states, func(s State) bool { return s.NoPass }); nodes != nil {
		return fmt.Errorf("user %s needs no password on %s, and giving it one would lock out every client that sends none, so nothing was changed; "+
			"create a user with a password, and move the clients to it", user, phrase.List(nodes))
	}
	return nil
}

func where(states []State, holds func(State) bool) (nodes []*cluster.Node) {
	for _, state := range states {
		if holds(state) {
			nodes = append(nodes, state.Node)
		}
	}
	return nodes
}
