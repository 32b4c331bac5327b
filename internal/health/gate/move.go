package gate

import (
	"fmt"
	"maps"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// TakeSlots is the gate of a master that gets slots from others. It checks that their clients can
// use the target's shard. Whether the target can load the keys, has room for them and takes writes
// is checked by the mover, which must do so again for each window of slots.
func TakeSlots(s *cluster.Snapshot, target *cluster.Node, sources []*cluster.Node, facts Facts) (Verdict, error) {
	v, shard := Verdict{passed: true}, shardOf(s, target.ID)
	libraries := maps.Clone(facts[target.ID].Libraries) // and those that earlier sources add
	for _, source := range sources {
		for _, node := range shard {
			if err := checkNotExposed(node, source, facts); err != nil {
				return v, err
			}
			v.matchUsers(node, source, facts)
		}
		v.add(hostname(source, target, facts)...)

		switch missing := MissingLibraries(libraries, facts[source.ID].Libraries); {
		case missing == nil:
		case target.Slots.IsZero():
			v.Copies = append(v.Copies, Copy{To: target, From: source, Libraries: missing})
			maps.Copy(libraries, facts[source.ID].Libraries)
		default: // both masters serve clients, and rcm cannot tell which has the right libraries
			v.add(riskOf(missingFunctions, risk.Downtime, target,
				fmt.Sprintf("%s lacks function libraries of %s (%s), so FCALL would fail in the slots that it takes", target, source, phrase.List(missing)),
				"load them there")...)
		}
		if !v.has(LessPersistence, "") {
			v.add(KeepsPersistence(source, shard, facts)...)
		}
	}
	return v, nil
}

// DeleteCopied is the gate for deleting from a source the keys that were copied to a master. The step
// waits for the master's replicas, so rcm must be able to watch each replica that could be elected.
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
		v.add(riskOf(unreplicated, risk.DataLoss, replica,
			fmt.Sprintf("%s, a replica of %s, %s, so a failover could lose keys that have left the source", replica, master, why), remedy)...)
	}
	return v
}

// IsDead reports whether a replica's process has ended, and the cluster has flagged it as failed.
func IsDead(n *cluster.Node) bool {
	return n.IsReplica() && n.Flags.Has(cluster.FlagFailed) && nodestate.Of(n) == nodestate.Down && !nodestate.Hangs(n)
}
