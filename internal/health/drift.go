package health

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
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
		if !hasInfo(n) {
			return nil
		}
		return map[string]string{"the server": n.Info.Version().String()}
	}
	settings := func(n *cluster.Node) map[string]string { return a.facts[n.ID].Settings }
	modules := func(n *cluster.Node) map[string]string { return a.facts[n.ID].Modules }
	libraries := func(n *cluster.Node) map[string]string {
		if link, _ := nodestate.LinkOf(a.Snapshot, n); n.IsReplica() && link != nodestate.LinkUp {
			return nil // they come with its next sync
		}
		return a.facts[n.ID].Libraries
	}
	return slices.Concat(
		a.compare(settings, "", Finding{
			Code: SettingsDiffer, Message: "settings differ, so a failover or a move would change how keys are treated",
			mend: a.command("config set", "NAME=VALUE"),
		}),
		a.compare(versions, "", Finding{
			Code: VersionsDiffer, Message: "versions differ; an older server may refuse a newer one's data",
			mend: advice.Textf("finish the upgrade, replicas before their masters"),
		}),
		a.compare(modules, "missing", Finding{
			Code: ModulesDiffer, Message: "modules differ; a node cannot take keys of a module that it lacks",
			mend: advice.Textf("load the same modules on every node"),
		}),
		a.compare(libraries, "missing", Finding{
			Code: FunctionsDiffer, Message: "function libraries differ, so FCALL depends on where a key is",
			mend: a.command("call", "--only-masters", "FUNCTION", "LOAD", "REPLACE", "CODE"),
		}),
	)
}

// compare adds a line to the finding for each name whose value differs between
// nodes. It skips a node whose values are nil. A node that lacks a name counts as
// having the value absent, or is skipped if absent is "".
func (a audit) compare(valuesOf func(*cluster.Node) map[string]string, absent string, finding Finding) []Finding {
	nodes := a.Reachable()
	values, names := make([]map[string]string, len(nodes)), map[string]string{}
	for i, node := range nodes {
		values[i] = valuesOf(node)
		maps.Copy(names, values[i])
	}
	outliers := map[*cluster.Node]bool{}
	for _, name := range slices.Sorted(maps.Keys(names)) {
		byValue := map[string][]*cluster.Node{}
		for i, node := range nodes {
			if value, has := values[i][name]; has {
				value = cmp.Or(value, `""`)
				byValue[value] = append(byValue[value], node)
			} else if values[i] != nil && absent != "" {
				byValue[absent] = append(byValue[absent], node)
			}
		}
		if len(byValue) < 2 {
			continue
		}
		commonestFirst := slices.SortedFunc(maps.Keys(byValue), func(a, b string) int {
			return cmp.Or(cmp.Compare(len(byValue[b]), len(byValue[a])), cmp.Compare(a, b))
		})
		parts := []string{fmt.Sprintf("%s is %s on %s", name, commonestFirst[0], phrase.Count(len(byValue[commonestFirst[0]]), "node"))}
		for _, value := range commonestFirst[1:] {
			parts = append(parts, value+" on "+phrase.List(byValue[value]))
			for _, node := range byValue[value] {
				outliers[node] = true
			}
		}
		finding.Details = append(finding.Details, strings.Join(parts, "; "))
	}
	if finding.Details == nil {
		return nil
	}
	finding.Severity, finding.Nodes = Warning, a.Filter(func(n *cluster.Node) bool { return outliers[n] })
	return []Finding{finding}
}
