package ops

import (
	"context"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/nodes/settings"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// ReadSettings asks nodes for the settings that match a pattern.
func (c *Cluster) ReadSettings(ctx context.Context, nodes []*cluster.Node, pattern string) []settings.Reading {
	return settings.ReadAll(ctx, c.Client, nodes, pattern)
}

// PlanSettings reads the old values from the nodes, which must all answer.
func (c *Cluster) PlanSettings(ctx context.Context, nodes []*cluster.Node, pairs []settings.Pair) (*settings.Plan, error) {
	if err := requireAnswers(nodes, "its old settings"); err != nil {
		return nil, err
	}
	return settings.NewPlan(pairs, settings.Survey(ctx, c.Client, nodes, pairs))
}

// ChangeSettings changes all of the plan's nodes, or none.
func (c *Cluster) ChangeSettings(ctx context.Context, plan *settings.Plan, save bool) (settings.Result, error) {
	if plan.EnablesAOF() {
		defer c.startTask("Waiting for each node to write its AOF")()
	}
	result, err := settings.Runner{Client: c.Client, LogIn: c.logInWith(c.Client.Options()), Saving: c.saving(save)}.Run(ctx, plan)
	for i, got := range result.Values {
		if wanted := plan.Pairs[i].Value; !compat.ReadsAs(got.Name, got.Value, wanted) {
			c.warnf("%s was set to %s, and reads back as %s", got.Name, settings.Quote(got.Name, wanted), settings.Quote(got.Name, got.Value))
		}
	}
	return result, err
}

// SurveyAll reads what a change to every node depends on, from those that answer.
func (c *Cluster) SurveyAll(ctx context.Context, pair settings.Pair) []settings.Reading {
	return settings.Survey(ctx, c.Client, c.Snapshot.Nodes, []settings.Pair{pair})
}

// SetOnEach changes each node that it can, and undoes nothing.
func (c *Cluster) SetOnEach(ctx context.Context, pair settings.Pair, save bool) []settings.Change {
	return settings.SetEach(ctx, c.Client, c.Snapshot.Nodes, pair, c.saving(save))
}

// saving allows an AOF as long as a full sync, which writes the same data.
func (c *Cluster) saving(save bool) settings.Saving {
	return settings.Saving{Skip: !save, AOFTimeout: c.SyncTimeout}
}

// requireAnswers refuses a change that a node would miss.
func requireAnswers(nodes []*cluster.Node, kept string) error {
	for _, node := range nodes {
		if !node.Reachable() {
			return fmt.Errorf("%s %s and would come back with %s, so nothing was changed; bring it back, or remove it with 'rcm del-node' if it is gone for good",
				node, nodestate.Describe(node), kept)
		}
	}
	return nil
}

// logInWith returns a function that tries a login on a new connection to a node.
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
		// A user without the right to a command learns that only after a good login.
		if err := client.Conn(node).Do(ctx, "CLUSTER", "MYID").Err; !compat.Is(err, compat.Denied) {
			return err
		}
		return nil
	}
}
