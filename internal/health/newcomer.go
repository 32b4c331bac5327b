package health

import (
	"fmt"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// NewcomerWarnings says how the settings of a server that is to join differ from
// those of most members. It passes over what is not known.
func NewcomerWarnings(newcomer *cluster.Node, members []*cluster.Node, facts map[cluster.NodeID]Facts) (warnings []string) {
	all := append(slices.Clip(members), newcomer)
	var settings []string
	for _, name := range append(SharedSettings(), "maxmemory") {
		values := map[*cluster.Node]string{}
		for _, node := range all {
			if value, known := facts[node.ID].Settings[name]; known {
				values[node] = value
			} else if value, known := node.Info[name]; known {
				values[node] = value
			}
		}
		known := slices.DeleteFunc(slices.Clone(all), func(n *cluster.Node) bool { _, has := values[n]; return !has })
		if odd := minority(known, func(n *cluster.Node) string { return values[n] }); slices.Contains(odd, newcomer) {
			usual := known[slices.IndexFunc(known, func(n *cluster.Node) bool { return !slices.Contains(odd, n) })]
			settings = append(settings, fmt.Sprintf("%s is %q, not %q", name, values[newcomer], values[usual]))
		}
	}
	if settings != nil {
		warnings = append(warnings, fmt.Sprintf("the settings of %s differ from the cluster's, and joining does not copy them: %s", newcomer, strings.Join(settings, "; ")))
	}
	return warnings
}
