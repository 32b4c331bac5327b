// Package compat is the one place that knows products, versions and error texts. To
// support a new server, change the tables in features.go, errors.go and format.go.
package compat

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Checker asks running servers whether they can take each other's keys. A replica, or
// the target of an atomic migration, drops what it cannot take and only logs that, so it
// has to be known beforehand. It asks each node once, and is safe for concurrent use.
type Checker struct {
	client  *cluster.Client
	mu      sync.Mutex
	servers map[process]*server
}

// process tells a node from the same node after a restart, perhaps an upgrade.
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
func NewChecker(client *cluster.Client) *Checker {
	return &Checker{client: client, servers: map[process]*server{}}
}

// Forget makes the checker ask each node again.
func (c *Checker) Forget() {
	c.mu.Lock()
	defer c.mu.Unlock()
	clear(c.servers)
}

// Keys refuses a target that could not load the source's keys, or that has a
// replica that could not.
func (c *Checker) Keys(ctx context.Context, source, target *cluster.Node, replicas []*cluster.Node) error {
	from, err := c.ask(ctx, source)
	if err != nil {
		return err
	}
	master, err := c.ask(ctx, target)
	if err != nil {
		return err
	}
	if err := c.checkReceiver(ctx, from, master, target.String()); err != nil {
		return err
	}
	for _, node := range replicas {
		replica, err := c.ask(ctx, node)
		if err != nil {
			return err
		}
		name := fmt.Sprintf("%s, a replica of %s,", node, target)
		if err := c.checkReceiver(ctx, from, replica, name); err != nil {
			return err
		}
		if !replica.canRestore {
			return fmt.Errorf("%s has RESTORE-ASKING renamed, so it would drop the keys; start it without that rename-command first", name)
		}
		// The master refuses a value that is too new for its own module.
		for module, version := range from.modules {
			if replica.modules[module] < min(version, master.modules[module]) {
				return fmt.Errorf("%s has an older version of the module %q than %s, so it could drop that module's keys; upgrade it first", name, module, source)
			}
		}
	}
	return nil
}

func (c *Checker) checkReceiver(ctx context.Context, from, to *server, name string) error {
	if err := to.loads(from.Abilities, name, from.String()); err != nil {
		return fmt.Errorf("%w; %s", err, to.remedy(from.Abilities))
	}
	if databases := from.Info.Databases(); len(databases) > 0 && slices.Max(databases) > 0 {
		if err := c.client.Conn(to.Node).Database(slices.Max(databases)).Do(ctx, "CLUSTER", "MYID").Err; err != nil {
			return fmt.Errorf("%s has keys in database %d, which %s must have too: %w", from, slices.Max(databases), name, err)
		}
	}
	return nil
}

func (c *Checker) ask(ctx context.Context, node *cluster.Node) (*server, error) {
	key := process{node.ID, node.Info["run_id"]}
	c.mu.Lock()
	known := c.servers[key]
	c.mu.Unlock()
	if known != nil {
		current := *known
		current.Node = node
		return &current, nil
	}
	abilities, err := ReadAbilities(ctx, c.client.Conn(node), node)
	if err != nil {
		return nil, err
	}
	s := &server{node, abilities}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.servers[key] = s
	return s, nil
}
