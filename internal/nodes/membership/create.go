package membership

import (
	"context"
	"slices"
	"strconv"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Create makes the cluster, or what is missing of it. It returns when every node
// serves and knows every role, and the replicas are linked.
func (o Operator) Create(ctx context.Context, plan *CreatePlan) error {
	g := goal{serving: true}
	var newMasters []Shard
	var newReplicas []role
	epochs := map[*cluster.Node]int{}
	for i, shard := range plan.Shards {
		epochs[shard.Master] = i + 1
		g.roles = append(g.roles, role{node: shard.Master, joining: true})
		if shard.Master.Slots.IsZero() {
			newMasters = append(newMasters, shard)
		}
		for _, replica := range shard.Replicas {
			r := role{node: replica, master: shard.Master, joining: true, linkOptional: slices.Contains(plan.LockedOut, replica)}
			if g.roles = append(g.roles, r); !replica.IsReplica() {
				newReplicas = append(newReplicas, r)
			}
		}
	}

	if len(newMasters) > 0 {
		o.report(Step{Action: AssignSlots})
	}
	if err := forAll(ctx, newMasters, func(s Shard) error { return o.assignSlots(ctx, s, epochs[s.Master]) }); err != nil {
		return err
	}
	if plan.Stage != Made {
		o.report(Step{Action: Join})
	}
	// Replicas take their roles while the shards are still apart: their syncs start
	// early, and no other node first learns of them as masters.
	if err := forAll(ctx, newReplicas, func(r role) error { return o.follow(ctx, r, plan.follows[r.node]) }); err != nil {
		return err
	}
	return o.awaitGoal(ctx, g)
}

// assignSlots gives a master its epoch and its slots.
func (o Operator) assignSlots(ctx context.Context, shard Shard, epoch int) error {
	if err := o.clearOldFiles(ctx, shard.Master); err != nil {
		return err
	}
	conn := o.Client.Conn(shard.Master)
	// A node that has an epoch or peers refuses. The nodes then resolve epoch collisions themselves.
	err := conn.Do(ctx, "CLUSTER", "SET-CONFIG-EPOCH", strconv.Itoa(epoch)).Err
	if err != nil && !compat.Is(err, compat.EpochTaken) {
		return err
	}
	// Every version has ADDSLOTS, and 16384 arguments are no burden.
	command := cluster.Command{"CLUSTER", "ADDSLOTS"}
	for slot := range shard.Slots.All() {
		command = append(command, strconv.Itoa(int(slot)))
	}
	return conn.Do(ctx, command...).Err
}
