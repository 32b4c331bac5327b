package compat

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// StreamObstacle says why the receivers of an atomic migration could not follow it,
// or returns "". They are sent the clients' commands as well as the keys, and
// nothing tells the source if one fails.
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
