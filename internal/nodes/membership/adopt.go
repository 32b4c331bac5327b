package membership

import (
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// eligibleShards returns the shards that a replica could join, other than that of except. A master
// without slots is included if it has no replica, since it was presumably added to get slots.
func eligibleShards(s *cluster.Snapshot, except cluster.NodeID, zones placement.Zones) []placement.Shard {
	var owners, empty []placement.Shard
	for _, master := range s.Masters() {
		if !master.Reachable() || master.ID == except {
			continue
		}
		if shard := zones.Shard(s, master); !master.Slots.IsZero() {
			owners = append(owners, shard)
		} else if len(shard.Replicas) == 0 {
			empty = append(empty, shard)
		}
	}
	if slices.ContainsFunc(owners, func(s placement.Shard) bool { return len(s.Replicas) == 0 }) {
		return owners // data that has no copy comes first
	}
	return append(owners, empty...)
}

// neediest returns the master that gains most from a replica, and adds the
// replica to its shard. With no shards it returns nil.
func neediest(s *cluster.Snapshot, shards []placement.Shard, replica placement.Node) *cluster.Node {
	if len(shards) == 0 {
		return nil
	}
	shard := &shards[placement.Neediest(shards, replica)]
	shard.Replicas = append(shard.Replicas, replica)
	return s.Node(shard.Master.ID())
}

// neediestFit is [neediest] among the masters that the gate finds least against. It fills in the
// request's master.
func neediestFit(s *cluster.Snapshot, shards []placement.Shard, request gate.Following, zones placement.Zones, facts gate.Facts) (gate.Following, error) {
	if len(shards) == 0 {
		return request, fmt.Errorf("the cluster has no master for %s to replicate", request.Node)
	}
	const refused = 2
	objections := map[cluster.NodeID]int{}
	for _, shard := range shards {
		request.Master = s.Node(shard.Master.ID())
		f, err := gate.Follow(s, request, facts)
		objections[shard.Master.ID()] = max(oneIf(f.Risks != nil || f.LockedOut), refused*oneIf(err != nil))
	}
	slices.SortStableFunc(shards, func(a, b placement.Shard) int { return objections[a.Master.ID()] - objections[b.Master.ID()] })
	fitting := len(shards)
	for objections[shards[fitting-1].Master.ID()] > objections[shards[0].Master.ID()] {
		fitting--
	}
	request.Master = neediest(s, shards[:fitting], zones.Node(request.Node))
	return gate.Follow(s, request, facts)
}
