// Package compat is the one place that knows products, versions and error texts. To
// support a new server, change the tables in features.go, errors.go and format.go.
package compat

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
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
	format     format
	modules    map[string]int // their versions
	canRestore bool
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
	switch {
	case to.format.relaxed || to.format.loads(from.format):
	case to.format.number == unknownFormat || from.format.number == unknownFormat:
		return fmt.Errorf("%s runs %s, which may not load the dump format of %s on %s; allow FUNCTION DUMP on both so that rcm can tell, or upgrade it first",
			name, to.format.version, from.format.version, from)
	default:
		return fmt.Errorf("%s runs %s, which cannot load the dump format of %s on %s; upgrade it first", name, to.format.version, from.format.version, from)
	}
	for _, module := range slices.Sorted(maps.Keys(from.modules)) {
		if _, loaded := to.modules[module]; !loaded {
			return fmt.Errorf("%s has the module %q and %s does not, so its keys could not be loaded; load it there first", from, module, name)
		}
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
	s, err := read(ctx, c.client.Conn(node), node)
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.servers[key] = s
	return s, nil
}

func read(ctx context.Context, conn cluster.Conn, node *cluster.Node) (*server, error) {
	// FUNCTION DUMP has the footer of any dump, and needs no key.
	replies := conn.Pipeline(ctx,
		cluster.Command{"FUNCTION", "DUMP"}, cluster.Command{"CONFIG", "GET", "rdb-version-check"},
		cluster.Command{"COMMAND", "INFO", "restore-asking"}, cluster.Command{"MODULE", "LIST"})
	for _, reply := range replies {
		if reply.Err != nil && !cluster.Unavailable(reply.Err) && !Is(reply.Err, MasterDown) {
			return nil, reply.Err
		}
	}
	version := node.Info.Version()
	s := &server{
		Node: node, modules: map[string]int{}, canRestore: !slices.ContainsFunc(replies[2].Items(), cluster.Reply.IsNil),
		format: format{formatIn(replies[0].Text()), version, replies[1].Fields()["rdb-version-check"].Text() == "relaxed"},
	}
	if s.format.number == unknownFormat {
		s.format.number = formatOfRelease(version)
	}
	for name, number := range node.Info.Modules() {
		s.modules[name], _ = strconv.Atoi(number) // one without a number is as old as any
	}
	for _, module := range replies[3].Items() { // Redis 5.0 has none in INFO
		s.modules[module.Fields()["name"].Text()] = int(module.Fields()["ver"].Int())
	}
	delete(s.modules, "lua") // Valkey's scripting engine, which has no keys
	return s, nil
}
