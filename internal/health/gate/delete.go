package gate

import (
	"fmt"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Unreplicated is the risk of deleting the original of a key that a failover could take from the cluster.
const Unreplicated risk.Code = "unreplicated"

// DeleteCopied is the gate for deleting from a source the keys that were copied to a master. The
// step waits for the master's replicas, so each that could be elected must be seen to catch up.
func DeleteCopied(s *cluster.Snapshot, master *cluster.Node) Verdict {
	v := Verdict{passed: true}
	for _, replica := range s.Replicas(master.ID) {
		why, remedy := "has no link to it", "mend its link"
		switch link, _ := nodestate.LinkOf(s, replica); {
		case IsDead(replica):
			continue
		case !replica.Reachable():
			why, remedy = nodestate.Of(replica).String(), "bring it back"
		case link == nodestate.LinkUnknown || master.Info["run_id"] == "":
			why, remedy = "cannot be seen to catch up without INFO", "allow INFO"
		case link != nodestate.LinkDown:
			continue
		}
		v.add(riskOf(Unreplicated, risk.DataLoss, replica,
			fmt.Sprintf("%s, a replica of %s, %s, so a failover could lose keys that have left the source", replica, master, why), remedy)...)
	}
	return v
}

// IsDead reports whether a replica's process has ended, and the cluster has flagged it as failed.
func IsDead(n *cluster.Node) bool {
	return n.IsReplica() && n.Flags.Has(cluster.FlagFailed) && nodestate.Of(n) == nodestate.Down && !nodestate.Hangs(n)
}
