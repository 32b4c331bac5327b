// Package compat is the one place that knows products, versions and error texts. To
// support a new server, change the tables in features.go, errors.go and format.go.
package compat

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Checker asks running servers whether they can load each other's keys. That must be known before
// a move, because a replica, or the target of an atomic migration, drops what it cannot load and
// only logs it. A Checker asks each node once, and is safe for concurrent use.
type Checker struct {
	client *cluster.Client
	known  sync.Map // of Abilities, by process
}

// process identifies one run of a node, since a restart may be an upgrade.
type process struct {
	id    cluster.NodeID
	runID string
}

// server is what a node has said that it can load.
type server struct {
	*cluster.Node
	Abilities
}

// NewChecker returns a checker for the client's cluster.
func NewChecker(client *cluster.Client) *Checker { return &Checker{client: client} }

// Forget makes the checker ask each node again.
func (c *Checker) Forget() { c.known.Clear() }

// Keys refuses a target that could not load the source's keys, or that has a
// replica that could not.
func (c *Checker) Keys(ctx context.Context, source, target *cluster.Node, replicas []*cluster.Node) error {
	servers, err := c.ask(ctx, append([]*cluster.Node{source, target}, replicas...))
	if err != nil {
		return err
	}
	from, master := servers[0], servers[1]
	if err := c.checkReceiver(ctx, from, master, target.String()); err != nil {
		return err
	}
	for _, replica := range servers[2:] {
		name := fmt.Sprintf("%s, a replica of %s,", replica, target)
		if err := c.checkReceiver(ctx, from, replica, name); err != nil {
			return err
		}
		if !replica.canRestore {
			return fmt.Errorf("%s has RESTORE-ASKING renamed, so it would drop the keys; start it without that rename-command first", name)
		}
		// A value that is too new for the master's module is refused there, and never reaches the replica.
		for module, version := range from.modules {
			if replica.modules[module] < min(version, master.modules[module]) {
				return fmt.Errorf("%s has an older version of the module %q than %s, so it could drop that module's keys; upgrade it first", name, module, source)
			}
		}
	}
	return nil
}

func (c *Checker) checkReceiver(ctx context.Context, from, to server, name string) error {
	if remedy, err := to.loads(from.Abilities, name, from.String()); err != nil {
		return fmt.Errorf("%w; %s", err, remedy)
	}
	if databases := from.Info.Databases(); len(databases) > 0 && slices.Max(databases) > 0 {
		if err := c.client.Conn(to.Node).Database(slices.Max(databases)).Do(ctx, "CLUSTER", "MYID").Err; err != nil {
			return fmt.Errorf("%s has keys in database %d, which %s must have too: %w", from, slices.Max(databases), name, err)
		}
	}
	return nil
}

// ask returns the abilities of the nodes, in their order.
func (c *Checker) ask(ctx context.Context, nodes []*cluster.Node) ([]server, error) {
	return each.Map(nodes, func(node *cluster.Node) (server, error) {
		key := process{node.ID, node.Info["run_id"]}
		if abilities, known := c.known.Load(key); known {
			return server{node, abilities.(Abilities)}, nil
		}
		abilities, err := ReadAbilities(ctx, c.client.Conn(node), node)
		if err == nil {
			c.known.Store(key, abilities)
		}
		return server{node, abilities}, err
	})
}
