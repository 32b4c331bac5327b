package gate

import (
	"fmt"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// persistence returns the best that any of the nodes has, and its rank.
// What a node will not say, it is taken to have.
func (f Facts) persistence(nodes ...*cluster.Node) (rank int, name string) {
	for _, node := range nodes {
		save, known := f[node.ID].Settings["save"]
		switch {
		case node.Info["aof_enabled"] != "0":
			return 2, "an AOF"
		case save != "" || !known:
			rank, name = 1, "save points"
		}
	}
	return rank, name
}

// LessPersistence is the risk that keys leave a node with persistence for a shard with less.
const LessPersistence risk.Code = "less-persistence"

// KeepsPersistence asks whether the nodes that get or keep a node's keys write them to disk as it does.
func KeepsPersistence(from *cluster.Node, to []*cluster.Node, facts Facts) []risk.Risk {
	had, what := facts.persistence(from)
	_, knowsSave := facts[from.ID].Settings["save"]
	if has, _ := facts.persistence(to...); has >= had || from.Info["aof_enabled"] != "1" && !knowsSave || len(to) == 0 {
		return nil
	}
	return riskOf(LessPersistence, risk.DataLoss, from,
		fmt.Sprintf("%s has %s, and the shard of %s would have none, so a restart there could lose keys that are on disk now", from, what, to[0]),
		"give a node of that shard the same")
}
