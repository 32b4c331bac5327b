package health

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// The findings that nodes differ where they should be alike.
const (
	SettingsDiffer  Code = "settings-differ"
	VersionsDiffer  Code = "versions-differ"
	ModulesDiffer   Code = "modules-differ"
	FunctionsDiffer Code = "functions-differ"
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

func (a audit) differences() []Finding {
	versions := func(n *cluster.Node) map[string]string {
		if !informs(n) {
			return nil
		}
		return map[string]string{"the server": n.Info.Version().String()}
	}
	settings := func(n *cluster.Node) map[string]string { return a.facts[n.ID].Settings }
	modules := func(n *cluster.Node) map[string]string { return a.facts[n.ID].Modules }
	libraries := func(n *cluster.Node) map[string]string {
		if link, _ := LinkOf(a.Snapshot, n); n.IsReplica() && link != LinkUp {
			return nil // they come with its next sync
		}
		return a.facts[n.ID].Libraries
	}
	return slices.Concat(
		a.compare(settings, "", Finding{
			Code: SettingsDiffer, Message: "settings differ, so a failover or a move would change how keys are treated",
			Mend: a.command("call", "CONFIG SET NAME VALUE") + ", then CONFIG REWRITE",
		}),
		a.compare(versions, "", Finding{
			Code: VersionsDiffer, Message: "versions differ; an older server may refuse a newer one's data",
			Mend: "finish the upgrade, replicas before their masters",
		}),
		a.compare(modules, "missing", Finding{
			Code: ModulesDiffer, Message: "modules differ; a node cannot take keys of a module that it lacks",
			Mend: "load the same modules on every node",
		}),
		a.compare(libraries, "missing", Finding{
			Code: FunctionsDiffer, Message: "function libraries differ, so FCALL depends on where a key is",
			Mend: a.command("call", "--only-masters FUNCTION LOAD REPLACE CODE"),
		}),
	)
}

// compare completes the finding with a line for each name whose value differs
// between nodes. A node whose values are nil is left out. So is one that lacks
// a name, unless absent gives a value for that.
func (a audit) compare(valuesOf func(*cluster.Node) map[string]string, absent string, finding Finding) []Finding {
	nodes := a.Reachable()
	values, names := make([]map[string]string, len(nodes)), map[string]string{}
	for i, node := range nodes {
		values[i] = valuesOf(node)
		maps.Copy(names, values[i])
	}
	odd := map[*cluster.Node]bool{}
	for _, name := range slices.Sorted(maps.Keys(names)) {
		camps := map[string][]*cluster.Node{}
		for i, node := range nodes {
			if value, has := values[i][name]; has {
				value = cmp.Or(value, `""`)
				camps[value] = append(camps[value], node)
			} else if values[i] != nil && absent != "" {
				camps[absent] = append(camps[absent], node)
			}
		}
		if len(camps) < 2 {
			continue
		}
		commonestFirst := slices.SortedFunc(maps.Keys(camps), func(a, b string) int {
			return cmp.Or(cmp.Compare(len(camps[b]), len(camps[a])), cmp.Compare(a, b))
		})
		parts := []string{fmt.Sprintf("%s is %s on %s", name, commonestFirst[0], phrase.Count(len(camps[commonestFirst[0]]), "node"))}
		for _, value := range commonestFirst[1:] {
			parts = append(parts, value+" on "+phrase.List(camps[value]))
			for _, node := range camps[value] {
				odd[node] = true
			}
		}
		finding.Details = append(finding.Details, strings.Join(parts, "; "))
	}
	if finding.Details == nil {
		return nil
	}
	finding.Severity, finding.Nodes = Warning, a.Filter(func(n *cluster.Node) bool { return odd[n] })
	return []Finding{finding}
}
