package move

import (
	"fmt"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// The risks of a plan that moves slots.
const (
	TargetEvicts    risk.Code = "target-evicts"
	MemoryUnchecked risk.Code = "memory-unchecked"
	BigKeys         risk.Code = "big-keys"
	StrayKeys       risk.Code = "stray-keys"
	ReplicaUnlinked risk.Code = "target-replica-unlinked"
)

// MemoryRisks judges the bytes that a target is to take. It fails if they would not fit even by eviction.
func MemoryRisks(s *cluster.Snapshot, target *cluster.Node, bytes int64) ([]risk.Risk, error) {
	eviction := func(code risk.Code, message, remedy string) []risk.Risk {
		return []risk.Risk{{Code: code, Flag: risk.Eviction, Subject: string(target.ID), Message: message, Remedy: remedy}}
	}
	switch free, freeable := RoomIn(s, target, false), RoomIn(s, target, true); {
	case target.Info["used_memory"] == "":
		return eviction(MemoryUnchecked, fmt.Sprintf("INFO is denied or renamed on %s, so rcm cannot see whether it evicts keys", target), "allow INFO there"), nil
	case bytes > max(freeable.Bytes, 0):
		return nil, freeable.refuse(bytes)
	case bytes > max(free.Bytes, 0):
		return eviction(TargetEvicts, free.refuse(bytes).Error(), "raise its maxmemory, move fewer slots"), nil
	}
	return nil, nil
}

// ReplicaRisks finds a target whose replicas would not get the keys, while one of them could
// still be elected. A replica that the cluster has given up on counts as absent.
func ReplicaRisks(s *cluster.Snapshot, target cluster.NodeID) []risk.Risk {
	standing := slices.DeleteFunc(s.Replicas(target), func(n *cluster.Node) bool { return n.Flags.Has(cluster.FlagFailed) })
	if len(standing) == 0 || slices.ContainsFunc(standing, func(n *cluster.Node) bool {
		link, _ := nodestate.LinkOf(s, n)
		return link != nodestate.LinkDown
	}) {
		return nil
	}
	return []risk.Risk{{
		Code: ReplicaUnlinked, Flag: risk.DataLoss, Subject: string(target), Remedy: "mend its link",
		Message: fmt.Sprintf("%s has no link to its master %s, so a failover there would lose the moved keys", standing[0], s.Node(target)),
	}}
}

// BigKeyError refuses a plan for the keys in its slots.
type BigKeyError struct{ Keys []method.BigKey }

func (e *BigKeyError) Error() string {
	const shown = 5
	lines := list.Map(e.Keys[:min(len(e.Keys), shown)], func(key method.BigKey) string {
		return fmt.Sprintf("key %s in slot %d takes %s, %s", phrase.Key(key.Name), key.Slot, phrase.Bytes(key.Bytes), key.Reason)
	})
	if more := len(e.Keys) - shown; more > 0 {
		lines = append(lines, "and "+phrase.Count(more, "more key"))
	}
	return strings.Join(lines, "; ")
}

// Slots returns the slots that hold the keys.
func (e *BigKeyError) Slots() cluster.SlotSet {
	return cluster.SlotsOf(list.Map(e.Keys, func(key method.BigKey) cluster.Slot { return key.Slot })...)
}
