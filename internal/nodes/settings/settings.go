// Package settings reads, changes and saves the settings of many nodes. [Survey] reads the old
// values, [NewPlan] judges a change by the rules in gate.go, and [Runner] makes it on all nodes or none.
package settings

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Pair is a setting and a value for it.
type Pair struct{ Name, Value string }

var validName = regexp.MustCompile(`^[a-z0-9_][a-z0-9_.-]*$`)

// Parse reads NAME=VALUE arguments, and refuses settings that must not be given to many nodes
// at once. Its errors never quote a value or a stray word, which could be a password.
func Parse(args []string) (pairs []Pair, err error) {
	seen := map[string]bool{}
	for i, arg := range args {
		name, value, hasValue := strings.Cut(arg, "=")
		name = strings.ToLower(name)
		usual := compat.UsualName(name)
		switch {
		case usual == "requirepass", usual == "masterauth":
			return nil, fmt.Errorf("setting %s can lock out clients or replicas; change a password with 'rcm password add', then 'rcm password retire'", name)
		case usual == "masteruser":
			return nil, fmt.Errorf("%s must change together with masterauth, or replicas cannot log in; set both with 'rcm call'", name)
		case !hasValue || !validName.MatchString(name):
			return nil, fmt.Errorf("setting number %d is not written NAME=VALUE; quote one that has spaces, as in 'save=3600 1'", i+1)
		case compat.PerNodeSetting(name):
			return nil, fmt.Errorf("%s belongs to one node, so rcm does not give many the same value; change it on each node by itself", name)
		case seen[usual]:
			return nil, fmt.Errorf("%s is given twice, perhaps under two of its names", name)
		}
		seen[usual] = true
		pairs = append(pairs, Pair{name, value})
	}
	return pairs, nil
}

func namesOf(pairs []Pair) []string { return list.Map(pairs, func(p Pair) string { return p.Name }) }

// Quote returns a value as a message may show it.
func Quote(name, value string) string {
	if compat.SecretSetting(name) && value != "" {
		return "(hidden)"
	}
	return fmt.Sprintf("%q", value)
}

// Plan gives some nodes the same values.
type Plan struct {
	Pairs []Pair
	Old   []Reading // of each node
	// Waves are changed in turn. The first is a single node, and the masters with slots come last.
	Waves [][]Reading
	Risks []risk.Risk
}

// ErrUnknown means that no node has a setting of the given name.
var ErrUnknown = errors.New("no node has a setting")

// NewPlan plans a change to the nodes of a [Survey], of which there must be at least one.
func NewPlan(pairs []Pair, old []Reading) (plan *Plan, err error) {
	if reading, failed := list.Find(old, func(r Reading) bool { return r.Err != nil }); failed {
		return nil, fmt.Errorf("cannot read the old values, so nothing was changed: %w", reading.Err)
	}
	plan = &Plan{Pairs: pairs, Old: old}
	for _, pair := range pairs {
		switch setting := GroupBy(pair.Name, old); {
		case setting.Groups == nil:
			return nil, fmt.Errorf("%w named %.60s; 'rcm config get' lists them", ErrUnknown, pair.Name)
		case setting.Lacking != nil:
			return nil, fmt.Errorf("there is no setting %s on %s, so nothing was changed; set it when every node runs a server that has it",
				pair.Name, phrase.List(setting.Lacking))
		}
	}
	if plan.Risks, err = Gate(pairs, old); err != nil {
		return nil, err
	}

	serving, idle := list.Split(old, func(r Reading) bool { return r.Node.IsMaster() && !r.Node.Slots.IsZero() })
	trial := plan.trial(slices.Concat(idle, serving))
	isLater := func(r Reading) bool { return r.Node != trial.Node }
	plan.Waves = list.Filter([][]Reading{{trial}, list.Filter(idle, isLater), list.Filter(serving, isLater)}, func(wave []Reading) bool { return wave != nil })
	return plan, nil
}

// Trial returns the node that is changed first.
func (p *Plan) Trial() *cluster.Node { return p.Waves[0][0].Node }

// EnablesAOF reports whether the plan sets appendonly to yes, even where that is set already: a run
// that was killed may have set it, and the node may still be writing its first AOF.
func (p *Plan) EnablesAOF() bool {
	return slices.ContainsFunc(p.Pairs, func(pair Pair) bool { return pair.Name == "appendonly" && strings.EqualFold(pair.Value, "yes") })
}

// trial picks the node to change first. It prefers a replica, and then a node whose values would change.
func (p *Plan) trial(candidates []Reading) Reading {
	if replicas := list.Filter(candidates, func(r Reading) bool { return r.Node.IsReplica() }); replicas != nil {
		candidates = replicas
	}
	return candidates[max(0, slices.IndexFunc(candidates, func(r Reading) bool {
		return slices.ContainsFunc(p.Pairs, func(pair Pair) bool { return !r.holds(pair) })
	}))]
}

func (r Reading) holds(pair Pair) bool {
	own, has := r.Find(pair.Name)
	return has && compat.ReadsAs(pair.Name, own.Value, pair.Value)
}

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

// GroupAll is [GroupBy] for every setting that a pattern found, sorted by name and without aliases.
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
