package membership

import (
	"errors"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// eligibleShards returns the shards that a replica could join, other than the one whose master is except.
// A master without slots is included if it has no replica, since it was presumably added to get slots.
func eligibleShards(s *cluster.Snapshot, except cluster.NodeID, zones placement.Zones) []placement.Shard {
	var owners, empty []placement.Shard
	for _, master := range answering(s.Masters(), func(n *cluster.Node) bool { return n.ID != except }) {
		if shard := zones.Shard(s, master); !master.Slots.IsZero() {
			owners = append(owners, shard)
		} else if len(shard.Replicas) == 0 {
			empty = append(empty, shard)
		}
	}
	if slices.ContainsFunc(owners, func(s placement.Shard) bool { return len(s.Replicas) == 0 }) {
		return owners // a shard with data needs its first replica more than an empty one does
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

// neediestFit picks the request's master, and gates the request. It takes the [neediest] of the shards
// to which the gate objects least: not at all, or else with a risk, or else with a refusal.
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
	fitting := len(list.Filter(shards, func(shard placement.Shard) bool {
		return objections[shard.Master.ID()] == objections[shards[0].Master.ID()]
	}))
	request.Master = neediest(s, shards[:fitting], zones.Node(request.Node))
	return gate.Follow(s, request, facts)
}

// minorLag is the lag in bytes that any replica of a busy master can have.
const minorLag = 1 << 20

// bestReplica picks the replica to promote, or returns nil if there is none. It prefers one that the
// gate does not refuse, and then one that has all of the data. In a forced failover the highest offset
// comes next. Among equals, it takes the host with the fewest masters, counting those in promoted.
func bestReplica(s *cluster.Snapshot, master *cluster.Node, replicas []*cluster.Node, mode gate.Mode, facts gate.Facts, promoted []*cluster.Node) *cluster.Node {
	if len(replicas) == 0 {
		return nil
	}
	mastersOn := map[string]int{}
	for _, other := range append(s.Filter(ownsSlots), promoted...) {
		if other != master {
			mastersOn[other.Address.Host]++
		}
	}
	rank := func(replica *cluster.Node) []int {
		p, refusal := gate.Promote(s, gate.Promotion{Replica: replica, Master: master, Mode: mode}, facts)
		// Minor lags count as equal: they change all the time, and planning twice must give the same plan.
		behind, lag := 0, int(max(gate.Lag(replica, master), minorLag))
		if mode != gate.Graceful {
			behind = -int(replica.Info.Int("slave_repl_offset"))
		}
		return []int{
			oneIf(errors.Is(refusal, gate.ErrNotInSync)), oneIf(refusal != nil), oneIf(slices.ContainsFunc(p.Risks, abandonsData)), behind, len(p.Risks),
			oneIf(gate.IsEvacuated(replica)), oneIf(replica.Flags.Has(cluster.FlagNoFailover)), mastersOn[replica.Address.Host], lag,
		}
	}
	return slices.MinFunc(replicas, func(a, b *cluster.Node) int { return slices.Compare(rank(a), rank(b)) })
}
