package settings

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Reading is what one node said about some settings.
type Reading struct {
	Node   *cluster.Node
	Values cluster.Info // by the node's own names for them
	Err    error

	// Only [Survey] sets these.
	HasPassword        bool // in a setting or an ACL user; also set if rcm may not read those
	DefaultHasPassword bool
}

// Read asks a node for the settings that match the patterns, under any of their names.
func Read(ctx context.Context, client *cluster.Client, node *cluster.Node, patterns ...string) Reading {
	values, err := client.Conn(node).Config(ctx, slices.Concat(list.Map(patterns, compat.Spellings)...)...)
	return Reading{Node: node, Values: values, Err: err}
}

// ReadAll is [Read] for many nodes at once.
func ReadAll(ctx context.Context, client *cluster.Client, nodes []*cluster.Node, patterns ...string) []Reading {
	return cluster.AskAll(nodes, func(node *cluster.Node) Reading { return Read(ctx, client, node, patterns...) })
}

// Survey reads the old values of the pairs, and the facts that a change of them depends on.
func Survey(ctx context.Context, client *cluster.Client, nodes []*cluster.Node, pairs []Pair) []Reading {
	secrets := []string{"requirepass", "masterauth", "tls-key-file-pass", "tls-client-key-file-pass"}
	return cluster.AskAll(nodes, func(node *cluster.Node) Reading {
		if !node.Reachable() {
			return Reading{Node: node, Err: node.Err}
		}
		r := Read(ctx, client, node, slices.Concat(namesOf(pairs), consulted, secrets)...)
		users := client.Conn(node).Do(ctx, "ACL", "LIST")
		r.DefaultHasPassword = r.Values["requirepass"] != ""
		r.HasPassword = compat.Is(r.Err, compat.Denied) || compat.Is(users.Err, compat.Denied) ||
			slices.ContainsFunc(secrets, func(name string) bool { return r.Values[name] != "" })
		for _, user := range users.Strings() {
			r.HasPassword = r.HasPassword || strings.Contains(user, " #")
			if strings.HasPrefix(user, "user default ") {
				r.DefaultHasPassword = !strings.Contains(user, " nopass ") || strings.Contains(user, " off ")
			}
		}
		return r
	})
}

// Find returns a setting under the name that this node has for it.
func (r Reading) Find(name string) (pair Pair, has bool) {
	for _, spelling := range compat.Spellings(name) {
		if value, has := r.Values[spelling]; has {
			return Pair{spelling, value}, true
		}
	}
	return Pair{}, false
}

// Setting is the values that one setting has across nodes.
type Setting struct {
	Name    string
	Groups  []Group         // the largest first
	Lacking []*cluster.Node // their servers do not have it
}

// Group is the nodes that have one value.
type Group struct {
	Value string
	Nodes []*cluster.Node
}

// GroupBy groups the nodes that answered by their value of a setting.
func GroupBy(name string, readings []Reading) Setting {
	setting := Setting{Name: name}
	for _, reading := range readings {
		pair, has := reading.Find(name)
		switch at := slices.IndexFunc(setting.Groups, func(g Group) bool { return g.Value == pair.Value }); {
		case reading.Err != nil:
		case !has:
			setting.Lacking = append(setting.Lacking, reading.Node)
		case at < 0:
			setting.Groups = append(setting.Groups, Group{pair.Value, []*cluster.Node{reading.Node}})
		default:
			setting.Groups[at].Nodes = append(setting.Groups[at].Nodes, reading.Node)
		}
	}
	// Ties keep the order of the nodes, since sorting by value would reveal the order of hidden passwords.
	slices.SortStableFunc(setting.Groups, func(a, b Group) int { return cmp.Compare(len(b.Nodes), len(a.Nodes)) })
	return setting
}

// GroupAll is [GroupBy] for every setting that a pattern found, in the order of their names.
// One with several names is listed once.
func GroupAll(pattern string, readings []Reading) []Setting {
	shown := map[string]string{} // by the usual name
	for _, reading := range readings {
		for name := range reading.Values {
			usual := compat.UsualName(name)
			if usual == compat.UsualName(pattern) {
				shown[usual] = pattern
			} else if name == usual || shown[usual] == "" {
				shown[usual] = name
			}
		}
	}
	return list.Map(slices.Sorted(maps.Values(shown)), func(name string) Setting { return GroupBy(name, readings) })
}
