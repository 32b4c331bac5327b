// Package password changes a user's password on every node without locking anyone out. It
// has two steps: add a new password beside the old ones, and later retire the old ones.
package password

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/nodes/settings"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// DefaultUser is the user of a client that names none.
const DefaultUser = "default"

// Login is a user and its new password.
type Login struct{ User, Password string }

// String leaves out the password.
func (l Login) String() string { return l.User }

func (l Login) hash() string { return fmt.Sprintf("%x", sha256.Sum256([]byte(l.Password))) }

// Use says which password a setting holds for the user.
type Use int

// The uses.
const (
	Unrelated Use = iota // the setting is not about this user
	Unset
	HoldsOld
	HoldsNew
)

// State is how far one node has got in the change. It holds no password and no hash.
type State struct {
	Node *cluster.Node

	Missing, Off, NoPass bool // the user does not exist, is disabled, or needs no password
	HasNew               bool
	Others               int  // how many passwords the user has besides the new one
	HasLater             bool // one of those was added after the new one

	MasterAuth, RequirePass Use
	ACLFile                 bool // users are saved there, and not in the config file
}

// NeedsConfigFile reports whether any part of the change is saved in the config file.
func (s State) NeedsConfigFile() bool {
	return !s.ACLFile || s.MasterAuth != Unrelated || s.RequirePass == HoldsOld || s.RequirePass == HoldsNew
}

// Read asks a node about a user.
func Read(ctx context.Context, client *cluster.Client, node *cluster.Node, login Login) (State, error) {
	conn := client.Conn(node)
	user := conn.Do(ctx, "ACL", "GETUSER", login.User)
	if user.Err != nil {
		return State{}, user.Err
	}
	config, err := conn.Config(ctx, "masteruser", "masterauth", "requirepass", "aclfile")
	if err != nil {
		return State{}, err
	}
	flags, hashes := user.Fields()["flags"].Strings(), user.Fields()["passwords"].Strings()
	state := State{
		Node: node, Missing: user.IsNil(), Off: !slices.Contains(flags, "on"), NoPass: slices.Contains(flags, "nopass"),
		Others: len(hashes), ACLFile: config["aclfile"] != "",
	}
	if at := slices.Index(hashes, login.hash()); at >= 0 { // servers list passwords in the order of their addition
		state.HasNew, state.Others, state.HasLater = true, len(hashes)-1, at < len(hashes)-1
	}
	if cmp.Or(config["masteruser"], DefaultUser) == login.User {
		state.MasterAuth = login.useIn(config["masterauth"])
	}
	if login.User == DefaultUser {
		state.RequirePass = login.useIn(config["requirepass"])
	}
	return state, nil
}

func (l Login) useIn(value string) Use {
	switch value {
	case "":
		return Unset
	case l.Password:
		return HoldsNew
	}
	return HoldsOld
}

// AddPlan makes a new password work beside the old ones.
type AddPlan struct {
	Login
	States    []State
	Lacking   []*cluster.Node // they do not accept the new password yet
	Switching []*cluster.Node // their masterauth is to become the new password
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

const removesNewer risk.Code = "removes-newer-password"

// RetirePlan removes every password of a user but the new one.
type RetirePlan struct {
	Login
	States []State
	// Holding still have another password.
	Holding []*cluster.Node
	Risks   []risk.Risk
}

// PlanRetire plans what is left of retiring the old passwords. named says that the user has named the
// password to keep. If not, it is the one that rcm logged in with, which must then be the newest.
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
			Code: removesNewer, Flag: risk.Downtime, Subject: login.User, Remedy: "name the latest password as the one to keep",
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

func where(states []State, holds func(State) bool) []*cluster.Node {
	return list.Map(list.Filter(states, holds), func(s State) *cluster.Node { return s.Node })
}

// Runner carries out plans. Clients and replicas can log in at every point of a run, so one that
// stops has nothing to undo. It saves even on the nodes that it has not changed, since an earlier run
// may have stopped before it saved. Its LogIn must use the new password.
type Runner settings.Runner

// Add gives every node the new password, switches replication to it, and returns which nodes have saved that.
func (r Runner) Add(ctx context.Context, plan *AddPlan) ([]settings.Change, error) {
	if err := list.DoAtOnce(plan.Lacking, func(node *cluster.Node) error { return r.setUser(ctx, node, plan.Login) }); err != nil {
		return nil, err
	}
	if err := r.verify(ctx, plan.Login, plan.States, "does not list the new password", func(s State) bool { return s.HasNew }); err != nil {
		return nil, err
	}
	// Save before masterauth changes, so that a master which restarts still accepts the new password.
	if changes := r.save(ctx, plan.States); plan.Switching == nil {
		return changes, context.Cause(ctx)
	}
	if err := list.DoAtOnce(plan.Switching, func(node *cluster.Node) error {
		return settings.Set(ctx, r.Client.Conn(node), settings.Pair{Name: "masterauth", Value: plan.Password})
	}); err != nil {
		return nil, err
	}
	if err := r.verify(ctx, plan.Login, plan.States, "does not replicate with the new password", func(s State) bool {
		return s.MasterAuth == Unrelated || s.MasterAuth == HoldsNew
	}); err != nil {
		return nil, err
	}
	return r.save(ctx, plan.States), context.Cause(ctx)
}

// Retire removes the other passwords. It returns whether each node has saved the change.
func (r Runner) Retire(ctx context.Context, plan *RetirePlan) ([]settings.Change, error) {
	// A node may have restarted, and lost the new password, while the user was being asked.
	if err := r.verify(ctx, plan.Login, plan.States, "has lost the new password; run 'rcm password add' again", func(s State) bool {
		return s.HasNew && s.MasterAuth != HoldsOld
	}); err != nil {
		return nil, err
	}
	if err := list.DoAtOnce(plan.States, func(state State) error {
		err := r.setUser(ctx, state.Node, plan.Login, "resetpass")
		if err != nil || state.RequirePass != HoldsOld {
			return err
		}
		// Otherwise the old password would stay in the config file, in clear.
		return settings.Set(ctx, r.Client.Conn(state.Node), settings.Pair{Name: "requirepass", Value: plan.Password})
	}); err != nil {
		return nil, err
	}
	if err := r.verify(ctx, plan.Login, plan.States, "still has another password", func(s State) bool {
		return s.HasNew && s.Others == 0 && s.RequirePass != HoldsOld
	}); err != nil {
		return nil, err
	}
	return r.save(ctx, plan.States), context.Cause(ctx)
}

// setUser applies rules to the user and adds the new password, in one atomic command.
func (r Runner) setUser(ctx context.Context, node *cluster.Node, login Login, rules ...string) error {
	command := append(cluster.Command{"ACL", "SETUSER", login.User}, rules...)
	return settings.Conceal(r.Client.Conn(node).Do(ctx, append(command, "#"+login.hash())...).Err, login.hash())
}

// verify reads every node again, and logs in to it, since an open connection outlives its password.
func (r Runner) verify(ctx context.Context, login Login, states []State, otherwise string, holds func(State) bool) error {
	return list.DoAtOnce(states, func(before State) error {
		state, err := Read(ctx, r.Client, before.Node, login)
		if err != nil {
			return err
		}
		if !holds(state) {
			return fmt.Errorf("%s %s", state.Node, otherwise)
		}
		if err := r.LogIn(ctx, state.Node); err != nil {
			return fmt.Errorf("a login with the new password failed: %w", err)
		}
		return nil
	})
}

func (r Runner) save(ctx context.Context, states []State) []settings.Change {
	return cluster.AskAll(states, func(state State) settings.Change {
		change := settings.Change{Node: state.Node, Outcome: settings.Saved}
		if state.NeedsConfigFile() || r.Saving.Skip {
			change = r.Saving.Save(ctx, r.Client, state.Node)
		}
		if state.ACLFile && !r.Saving.Skip {
			if err := r.Client.Conn(state.Node).Do(ctx, "ACL", "SAVE").Err; err != nil {
				change.Outcome, change.Err = settings.NotSaved, err
			}
		}
		return change
	})
}
