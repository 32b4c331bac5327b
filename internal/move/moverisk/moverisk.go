// Package moverisk has the risks of a plan that moves slots.
package moverisk

import (
	"context"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/move/migrate"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// The causes.
const (
	TargetEvicts    risk.Code = "target-evicts"
	MemoryUnchecked risk.Code = "memory-unchecked"
	BigKeys         risk.Code = "big-keys"
	SizesUnchecked  risk.Code = "key-sizes-unchecked"
	StrayKeys       risk.Code = "stray-keys"
	ReplicaUnlinked risk.Code = "target-replica-unlinked"
)

// Findings is what the mover's check has found.
type Findings struct {
	Risks       []risk.Risk
	BigKeySlots cluster.SlotSet
}

type findingsKey struct{}

// Collect returns a context under which the mover's check reports risks instead of refusing
// them. Its job takes those risks, so the caller needs consent to run it. This goes by the
// context so that risks stay out of the public API.
func Collect(ctx context.Context) (context.Context, *Findings) {
	findings := &Findings{}
	return context.WithValue(ctx, findingsKey{}, findings), findings
}

// Collector returns the findings of [Collect], or nil.
func Collector(ctx context.Context) *Findings {
	findings, _ := ctx.Value(findingsKey{}).(*Findings)
	return findings
}

// OfMemory judges the bytes that a target is to take. It fails if they would not fit even by eviction.
func OfMemory(s *cluster.Snapshot, target *cluster.Node, bytes int64) ([]risk.Risk, error) {
	eviction := func(code risk.Code, message, remedy string) []risk.Risk {
		return []risk.Risk{{Code: code, Flag: risk.Eviction, Subject: string(target.ID), Message: message, Remedy: remedy}}
	}
	switch free, freeable := migrate.RoomIn(s, target, false), migrate.RoomIn(s, target, true); {
	case target.Info["used_memory"] == "":
		return eviction(MemoryUnchecked, fmt.Sprintf("INFO is denied or renamed on %s, so rcm cannot see whether it evicts keys", target), "allow INFO there"), nil
	case bytes > max(freeable.Bytes, 0):
		return nil, freeable.Refuse(bytes)
	case bytes > max(free.Bytes, 0):
		return eviction(TargetEvicts, free.Refuse(bytes).Error(), "raise its maxmemory, move fewer slots"), nil
	}
	return nil, nil
}

// OfReplicas finds a target whose replicas would not get the keys, while one of them could
// still be elected. A replica that the cluster has given up on counts as absent.
func OfReplicas(s *cluster.Snapshot, target cluster.NodeID) []risk.Risk {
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
