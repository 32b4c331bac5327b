// Package compat is the one place that knows products, versions and error texts. To
// support a new server, change the tables in features.go and errors.go.
package compat

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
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

type server struct {
	*cluster.Node
	Abilities
}

// NewChecker returns a checker for the client's cluster.
func NewChecker(client *cluster.Client) *Checker { return &Checker{client: client} }

// Forget makes the checker ask each node again.
func (c *Checker) Forget() { c.known.Clear() }

// Keys refuses a target unless it and its replicas could load the source's keys.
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

func (c *Checker) ask(ctx context.Context, nodes []*cluster.Node) ([]server, error) {
	return list.MapAtOnce(nodes, func(node *cluster.Node) (server, error) {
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

// Abilities is what a server has said that it can load.
type Abilities struct {
	format     format
	modules    map[string]int // their versions
	canRestore bool
}

// ReadAbilities asks a node what it can load. Where a command is denied, its version decides.
func ReadAbilities(ctx context.Context, conn cluster.Conn, node *cluster.Node) (Abilities, error) {
	// FUNCTION DUMP has the footer of any dump, and needs no key.
	replies := conn.Pipeline(ctx,
		cluster.Command{"FUNCTION", "DUMP"}, cluster.Command{"CONFIG", "GET", "rdb-version-check"},
		cluster.Command{"COMMAND", "INFO", "restore-asking"}, cluster.Command{"MODULE", "LIST"})
	for _, reply := range replies {
		if reply.Err != nil && !cluster.Unavailable(reply.Err) && !Is(reply.Err, MasterDown) {
			return Abilities{}, reply.Err
		}
	}
	a := abilitiesIn(node.Info)
	a.canRestore = !slices.ContainsFunc(replies[2].Items(), cluster.Reply.IsNil)
	a.format.number = cmp.Or(formatIn(replies[0].Text()), a.format.number)
	a.format.relaxed = replies[1].Fields()["rdb-version-check"].Text() == "relaxed"
	for _, module := range replies[3].Items() { // Redis 5.0 has none in INFO
		a.addModule(module.Fields()["name"].Text(), int(module.Fields()["ver"].Int()))
	}
	return a, nil
}

func abilitiesIn(info cluster.Info) Abilities {
	a := Abilities{format: formatByRelease(info.Version()), modules: map[string]int{}}
	for name, number := range info.Modules() {
		version, _ := strconv.Atoi(number) // a module without a version counts as the oldest
		a.addModule(name, version)
	}
	return a
}

func (a Abilities) addModule(name string, version int) {
	if name != "lua" { // Valkey's scripting engine, which has no keys
		a.modules[name] = version
	}
}

// CheckLoads fails if a node may be unable to load the data of another. If the abilities of
// either were not read, both are judged by their INFO.
func CheckLoads(to, from *cluster.Node, toHas, fromHas Abilities) error {
	if toHas.modules == nil || fromHas.modules == nil {
		toHas, fromHas = abilitiesIn(to.Info), abilitiesIn(from.Info)
	}
	_, err := toHas.loads(fromHas, to.String(), from.String())
	return err
}

// loads fails, with a remedy, if a server may be unable to load the data of a source.
func (a Abilities) loads(from Abilities, name, source string) (remedy string, err error) {
	if !a.format.relaxed && !a.format.loads(from.format) {
		verb, remedy := "cannot", "upgrade it first"
		if a.format.number == unknownFormat || from.format.number == unknownFormat {
			verb, remedy = "may not", "allow FUNCTION DUMP on both so that rcm can tell, or upgrade it first"
		}
		return remedy, fmt.Errorf("%s runs %s, which %s load the dump format of %s on %s", name, a.format.version, verb, from.format.version, source)
	}
	for _, module := range slices.Sorted(maps.Keys(from.modules)) {
		if _, loaded := a.modules[module]; !loaded {
			return "load it there first", fmt.Errorf("%s has the module %q and %s does not, so its keys could not be loaded", source, module, name)
		}
	}
	return "", nil
}

// StreamObstacle says why the receivers of an atomic migration could not follow it, or returns "".
// They get the clients' commands as well as the keys, and nothing tells the source if one fails.
func (c *Checker) StreamObstacle(ctx context.Context, source *cluster.Node, receivers []*cluster.Node) (string, error) {
	servers, err := c.ask(ctx, append([]*cluster.Node{source}, receivers...))
	if err != nil {
		return "", err
	}
	needed, err := c.writeCommands(ctx, source)
	if err != nil {
		return "", err
	}
	from := servers[0]
	for _, to := range servers[1:] {
		// A newer release adds options to old commands, and no server lists those. So an older receiver is refused.
		if !to.format.loads(from.format) || !isSameOrNewer(to.format.version, from.format.version) {
			return fmt.Sprintf("%s runs %s, and could drop what %s sends from %s", to, to.format.version, from.format.version, source), nil
		}
		for _, module := range slices.Sorted(maps.Keys(from.modules)) {
			if to.modules[module] < from.modules[module] {
				return fmt.Sprintf("%s has an older version of the module %q than %s", to, module, source), nil
			}
		}
		known, err := c.writeCommands(ctx, to.Node)
		if err != nil {
			return "", err
		}
		if i := slices.IndexFunc(needed, func(name string) bool { return !slices.Contains(known, name) }); i >= 0 && known != nil {
			return fmt.Sprintf("%s lacks the command %s, which clients can run on %s", to, strings.ToUpper(needed[i]), source), nil
		}
	}
	return "", nil
}

// writeCommands returns nil if COMMAND LIST is denied or missing.
func (c *Checker) writeCommands(ctx context.Context, node *cluster.Node) ([]string, error) {
	reply := c.client.Conn(node).Do(ctx, "COMMAND", "LIST", "FILTERBY", "ACLCAT", "write")
	if cluster.Unavailable(reply.Err) {
		return nil, nil
	}
	return slices.Sorted(slices.Values(reply.Strings())), reply.Err
}

// FunctionObstacle says how an atomic migration on Redis would change the target's
// function libraries, or returns "". It loads the source's over them.
func (c *Checker) FunctionObstacle(ctx context.Context, source, target *cluster.Node) (string, error) {
	if source.Info["number_of_libraries"] == "0" {
		return "", nil
	}
	sent, err := Libraries(ctx, c.client.Conn(source))
	var held map[string]string
	if err == nil {
		held, err = Libraries(ctx, c.client.Conn(target))
	}
	if cluster.Unavailable(err) {
		return fmt.Sprintf("it copies function libraries, and those of %s and %s could not be compared (%v)", source, target, err), nil
	}
	maps.DeleteFunc(sent, func(name, code string) bool { return held[name] == code })
	if err != nil || len(sent) == 0 {
		return "", err
	}
	return fmt.Sprintf("it would load the function library %s of %s on %s, which has other code or none under that name",
		phrase.List(slices.Sorted(maps.Keys(sent))), source, target), nil
}

// Libraries returns the code of a node's function libraries, by name.
func Libraries(ctx context.Context, conn cluster.Conn) (map[string]string, error) {
	reply, code := conn.Do(ctx, "FUNCTION", "LIST", "WITHCODE"), map[string]string{}
	for _, library := range reply.Items() {
		fields := library.Fields()
		code[fields["library_name"].Text()] = fields["library_code"].Text()
	}
	return code, reply.Err
}
