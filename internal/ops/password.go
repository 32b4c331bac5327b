package ops

import (
	"context"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/nodes/password"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// RefusesLogin reports whether some node turns down the client's password.
func (c *Cluster) RefusesLogin(ctx context.Context) bool {
	refused := func(err error) bool { return compat.Is(err, compat.LoginRefused) }
	s, err := c.Client.Observe(ctx)
	if err != nil {
		return refused(err)
	}
	return slices.ContainsFunc(s.Nodes, func(node *cluster.Node) bool { return refused(node.Err) })
}

// PlanAddPassword reads the user on every node.
func (c *Cluster) PlanAddPassword(ctx context.Context, login password.Login) (*password.AddPlan, error) {
	states, err := c.readUser(ctx, login)
	if err != nil {
		return nil, err
	}
	return password.PlanAdd(login, states)
}

// PlanRetirePasswords reads the user on every node. See [password.PlanRetire] for named.
func (c *Cluster) PlanRetirePasswords(ctx context.Context, login password.Login, named bool) (*password.RetirePlan, error) {
	states, err := c.readUser(ctx, login)
	if err != nil {
		return nil, err
	}
	return password.PlanRetire(login, named, states)
}

// Passwords returns what runs the plans for a login.
func (c *Cluster) Passwords(login password.Login, save bool) password.Runner {
	options := c.Client.Options()
	options.User, options.Password, options.Credentials = login.User, login.Password, nil
	return password.Runner{Client: c.Client, LogIn: c.logInWith(options), Saving: c.saving(save)}
}

func (c *Cluster) readUser(ctx context.Context, login password.Login) ([]password.State, error) {
	if err := requireAnswers(c.Snapshot.Nodes, "the passwords that it had"); err != nil {
		return nil, err
	}
	states, err := each.Map(c.Snapshot.Nodes, func(node *cluster.Node) (password.State, error) { return password.Read(ctx, c.Client, node, login) })
	if err != nil {
		return nil, fmt.Errorf("cannot read the user and its part in replication, so nothing was changed: %w", err)
	}
	return states, nil
}
