package ops

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/nodes/password"
	"github.com/rcm-cli/rcm/internal/nodes/settings"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Roles choose nodes by their role. The zero value chooses all.
type Roles struct{ OnlyMasters, OnlyReplicas bool }

// Needs reports whether a node is chosen, in the form that [Cluster.Observe] takes.
func (r Roles) Needs(_ *cluster.Snapshot, n *cluster.Node) bool {
	return (!r.OnlyMasters || n.IsMaster()) && (!r.OnlyReplicas || n.IsReplica())
}

// Nodes returns the chosen nodes, and an error if there are none.
func (r Roles) Nodes(s *cluster.Snapshot) ([]*cluster.Node, error) {
	nodes := s.Filter(func(n *cluster.Node) bool { return r.Needs(s, n) })
	if len(nodes) == 0 {
		return nil, errors.New("the cluster has no node in that role")
	}
	return nodes, nil
}

// ReadSettings asks nodes for the settings that match a pattern.
func (c *Cluster) ReadSettings(ctx context.Context, roles Roles, pattern string) ([]settings.Reading, error) {
	if err := c.Observe(ctx, roles.Needs); err != nil {
		return nil, err
	}
	nodes, err := roles.Nodes(c.Snapshot)
	return settings.ReadAll(ctx, c.Client, nodes, pattern), err
}

// PlanSettings reads the old values from the nodes, which must all answer.
func (c *Cluster) PlanSettings(ctx context.Context, roles Roles, pairs []settings.Pair) (*settings.Plan, error) {
	if err := c.observeLocked(ctx, roles.Needs); err != nil {
		return nil, err
	}
	nodes, err := roles.Nodes(c.Snapshot)
	if err := cmp.Or(err, requireAnswers(nodes, "its old settings")); err != nil {
		return nil, err
	}
	plan, err := settings.NewPlan(pairs, settings.Survey(ctx, c.Client, nodes, pairs))
	if errors.Is(err, settings.ErrUnknown) {
		return nil, OptionError{err}
	}
	return plan, err
}

// ChangeSettings changes all of the plan's nodes, or none.
func (c *Cluster) ChangeSettings(ctx context.Context, plan *settings.Plan, save bool) (settings.Result, error) {
	if plan.EnablesAOF() {
		defer c.startTask("Waiting for each node to write its AOF")()
	}
	result, err := settings.Runner{Client: c.Client, LogIn: c.logInWith(c.Client.Options()), Saving: c.Saving(save)}.Run(ctx, plan)
	for i, got := range result.Values {
		if wanted := plan.Pairs[i].Value; !compat.ReadsAs(got.Name, got.Value, wanted) {
			c.warnf("%s was set to %s, and reads back as %s", got.Name, settings.Quote(got.Name, wanted), settings.Quote(got.Name, got.Value))
		}
	}
	return result, err
}

// Saving gives a first AOF as much time as a full sync, which writes the same data.
func (c *Cluster) Saving(save bool) settings.Saving {
	return settings.Saving{Skip: !save, AOFTimeout: c.SyncTimeout}
}

// requireAnswers refuses a change that a node would miss.
func requireAnswers(nodes []*cluster.Node, kept string) error {
	if node, found := list.Find(nodes, func(n *cluster.Node) bool { return !n.Reachable() }); found {
		return fmt.Errorf("%s %s and would come back with %s, so nothing was changed; bring it back, or remove it with 'rcm del-node' if it is gone for good",
			node, nodestate.Describe(node), kept)
	}
	return nil
}

func (c *Cluster) logInWith(options cluster.Options) func(context.Context, *cluster.Node) error {
	return func(ctx context.Context, node *cluster.Node) error {
		client := cluster.NewClient(options)
		defer client.Close()
		if node.ID == c.Snapshot.Entry.ID && !slices.Contains(c.Given, node.Address) {
			// A given address may be the only way to this node.
			for _, address := range c.Given {
				if found, err := client.Inspect(ctx, address); err == nil && found.ID == node.ID {
					return nil
				}
			}
		}
		// NOPERM also proves the login, since a server checks permissions only after it.
		if err := client.Conn(node).Do(ctx, "CLUSTER", "MYID").Err; !compat.Is(err, compat.Denied) {
			return err
		}
		return nil
	}
}

// Passwords returns what runs the plans for a login.
func (c *Cluster) Passwords(login password.Login, save bool) password.Runner {
	options := c.Client.Options()
	options.User, options.Password, options.Credentials = login.User, login.Password, nil
	return password.Runner{Client: c.Client, LogIn: c.logInWith(options), Saving: c.Saving(save)}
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

func (c *Cluster) readUser(ctx context.Context, login password.Login) ([]password.State, error) {
	if err := c.observeLocked(ctx, nil); err != nil {
		return nil, err
	}
	if err := requireAnswers(c.Snapshot.Nodes, "the passwords that it had"); err != nil {
		return nil, err
	}
	states, err := list.MapAtOnce(c.Snapshot.Nodes, func(node *cluster.Node) (password.State, error) { return password.Read(ctx, c.Client, node, login) })
	if err != nil {
		return nil, fmt.Errorf("cannot read the user and its part in replication, so nothing was changed: %w", err)
	}
	return states, nil
}

// UseEitherPassword is for a run that changes its own login. It goes on with the second
// password if a node refuses the first, and none refuses the second.
func (c *Cluster) UseEitherPassword(ctx context.Context, first, second string) {
	options := c.Client.Options()
	with := func(password string) *cluster.Client {
		options.Password, options.Credentials = password, nil
		return cluster.NewClient(options, c.Given...)
	}
	chosen, other := with(first), with(second)
	if first != second && refusesLogin(ctx, chosen) && !refusesLogin(ctx, other) {
		chosen, other = other, chosen
	}
	other.Close()
	c.Client.Close()
	c.Client = chosen
}

func refusesLogin(ctx context.Context, client *cluster.Client) bool {
	refused := func(err error) bool { return compat.Is(err, compat.LoginRefused) }
	s, err := client.Observe(ctx)
	if err != nil {
		return refused(err)
	}
	return slices.ContainsFunc(s.Nodes, func(node *cluster.Node) bool { return refused(node.Err) })
}
