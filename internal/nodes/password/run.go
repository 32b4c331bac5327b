package password

import (
	"context"
	"fmt"

	"github.com/rcm-cli/rcm/internal/nodes/settings"
	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Runner carries out plans. Clients and replicas can log in at every point of a run, so one that
// stops has nothing to undo. It saves even on the nodes that it has not changed, since an earlier run
// may have stopped before it saved.
type Runner struct {
	Client *cluster.Client
	// LogIn tries the new password on a new connection to a node.
	LogIn  func(context.Context, *cluster.Node) error
	Saving settings.Saving
}

// Add gives every node the new password, and then switches replication to it. It returns whether
// each node has saved the change.
func (r Runner) Add(ctx context.Context, plan *AddPlan) ([]settings.Change, error) {
	if err := each.Do(plan.Lacking, func(node *cluster.Node) error { return r.setUser(ctx, node, plan.Login) }); err != nil {
		return nil, err
	}
	if err := r.verify(ctx, plan.Login, plan.States, "does not list the new password", func(s State) bool { return s.HasNew }); err != nil {
		return nil, err
	}
	// Save before masterauth changes, so that a master which restarts still accepts the new password.
	if changes := r.save(ctx, plan.States); plan.Switching == nil {
		return changes, context.Cause(ctx)
	}
	if err := each.Do(plan.Switching, func(node *cluster.Node) error {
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
	if err := each.Do(plan.States, func(state State) error {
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

// verify reads every node again, and logs in to it. An open connection proves nothing,
// because it outlives the password that it used.
func (r Runner) verify(ctx context.Context, login Login, states []State, otherwise string, holds func(State) bool) error {
	return each.Do(states, func(before State) error {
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
