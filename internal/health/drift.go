package health

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// SharedSettings returns the settings that should be alike on every node,
// because any node can become a master and any slot can move.
func SharedSettings() []string {
	return []string{
		"appendfsync", "appendonly", "cluster-allow-reads-when-down", "cluster-databases", "cluster-node-timeout",
		"cluster-replica-validity-factor", "cluster-require-full-coverage", "maxmemory-policy", "min-replicas-max-lag",
		"min-replicas-to-write", "notify-keyspace-events", "proto-max-bulk-len", "repl-backlog-size", "repl-timeout", "save",
	}
}

func (c *checker) differences() {
	f := c.draft(Warning, SettingsDiffer, "settings differ, so a failover or a move would change how keys are treated")
	f.mend = c.command("config set", "NAME=VALUE")
	c.compare(f, "", func(n *cluster.Node) map[string]string { return c.facts[n.ID].Settings })

	f = c.draft(Warning, VersionsDiffer, "versions differ; an older server may refuse a newer one's data")
	f.advise("finish the upgrade, replicas before their masters")
	c.compare(f, "", func(n *cluster.Node) map[string]string {
		if !hasInfo(n) {
			return nil
		}
		return map[string]string{"the server": n.Info.Version().String()}
	})

	f = c.draft(Warning, ModulesDiffer, "modules differ; a node cannot take keys of a module that it lacks")
	f.advise("load the same modules on every node")
	c.compare(f, "missing", func(n *cluster.Node) map[string]string { return c.facts[n.ID].Modules })

	f = c.draft(Warning, FunctionsDiffer, "function libraries differ, so FCALL depends on where a key is")
	f.mend = c.command("call", "--only-masters", "FUNCTION", "LOAD", "REPLACE", "CODE")
	c.compare(f, "missing", func(n *cluster.Node) map[string]string {
		if link, _ := nodestate.LinkOf(c.Snapshot, n); n.IsReplica() && link != nodestate.LinkUp {
			return nil // they come with its next sync
		}
		return c.facts[n.ID].Libraries
	})
}

// compare adds a line to the finding for each name whose value differs between
// nodes. It skips a node whose values are nil. A node that lacks a name counts as
// having the value absent, or is skipped if absent is "".
func (c *checker) compare(f *Finding, absent string, valuesOf func(*cluster.Node) map[string]string) {
	values, names := map[*cluster.Node]map[string]string{}, map[string]string{}
	for _, node := range c.Reachable() {
		values[node] = valuesOf(node)
		maps.Copy(names, values[node])
	}
	for _, name := range slices.Sorted(maps.Keys(names)) {
		groups := groupByValue(c.Filter(func(n *cluster.Node) bool { return values[n] != nil }), func(n *cluster.Node) string {
			if value, has := values[n][name]; has {
				return cmp.Or(value, `""`)
			}
			return absent
		})
		if len(groups) < 2 {
			continue
		}
		slices.SortFunc(groups, func(a, b *valueGroup) int { return cmp.Or(len(b.items)-len(a.items), cmp.Compare(a.key, b.key)) })
		f.Nodes = c.inOrder(append(f.Nodes, minority(groups)...))
		others := list.Map(groups[1:], func(g *valueGroup) string { return g.key + " on " + phrase.List(g.items) })
		f.detail("%s is %s on %s; %s", name, groups[0].key, phrase.Count(len(groups[0].items), "node"), strings.Join(others, "; "))
	}
}

type valueGroup = group[*cluster.Node, string]

// groupByValue leaves out the nodes whose value is "", which stands for unknown.
func groupByValue(nodes []*cluster.Node, valueOf func(*cluster.Node) string) []*valueGroup {
	return slices.DeleteFunc(groupBy(nodes, valueOf), func(g *valueGroup) bool { return g.key == "" })
}

// NewcomerWarnings says how the settings of a server that is to join differ from
// those of most members. It skips what is not known.
func NewcomerWarnings(newcomer *cluster.Node, members []*cluster.Node, facts map[cluster.NodeID]Facts) []string {
	var settings []string
	for _, name := range append(SharedSettings(), "maxmemory") {
		valueOf := func(n *cluster.Node) string {
			if value, known := facts[n.ID].Settings[name]; known || n.Info[name] != "" {
				return strconv.Quote(cmp.Or(value, n.Info[name]))
			}
			return ""
		}
		groups := largestFirst(groupByValue(append(slices.Clip(members), newcomer), valueOf))
		if own := valueOf(newcomer); own != "" && own != groups[0].key {
			settings = append(settings, fmt.Sprintf("%s is %s, not %s", name, own, groups[0].key))
		}
	}
	if settings == nil {
		return nil
	}
	return []string{fmt.Sprintf("the settings of %s differ from the cluster's, and joining does not copy them: %s", newcomer, strings.Join(settings, "; "))}
}
