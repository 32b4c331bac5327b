package membership

import (
	"context"
	"fmt"

	"github.com/rcm-cli/rcm/internal/compat"
	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// planHandover is a graceful failover for a command that has no flag to force one, so its
// refusals do not offer that.
func planHandover(s *cluster.Snapshot, replica *cluster.Node, facts ShardFacts) (*FailoverPlan, error) {
	master := s.Node(replica.MasterID)
	if master != nil && replica.Reachable() {
		if behind := outOfSync(replica, master); behind != nil {
			return nil, fmt.Errorf("%s cannot take over from %s: %w; run this again when it is in sync", replica, master, behind)
		}
		if err := checkRoom(replica, master); err != nil {
			return nil, err
		}
		if d, diverged := facts.Diverged[replica.ID]; diverged {
			return nil, fmt.Errorf("%s cannot take over from %s, from which it differs: %s; see 'rcm check %[2]s'", replica, master, d)
		}
	}
	return PlanFailover(s, replica, Graceful, facts)
}

// checkRoom refuses a node whose maxmemory is too low for a master's data. A replica ignores that
// setting, so nothing shows until it is promoted.
func checkRoom(node, master *cluster.Node) error {
	limit, masterLimit := node.Info.Int("maxmemory"), master.Info.Int("maxmemory")
	used := master.Info.Int("used_memory") - master.Info.Int("mem_not_counted_for_evict")
	if limit == 0 || limit >= used || masterLimit > 0 && limit >= masterLimit {
		return nil
	}
	return fmt.Errorf("%s has a maxmemory of %s and %s uses %s, so as a master it would evict keys or refuse writes; raise that first",
		node, phrase.Bytes(limit), master, phrase.Bytes(used))
}

// checkVersions refuses to promote a replica that is older than its master, or whose data one
// of its followers could not load.
func checkVersions(replica, master *cluster.Node, followers []*cluster.Node) error {
	version := replica.Info.Version()
	if compat.Older(version, master.Info.Version()) {
		return fmt.Errorf("%s runs %s and its master %s runs %s, so it is not promoted; upgrade it first", replica, version, master, master.Info.Version())
	}
	for _, follower := range answering(followers, nil) {
		if !compat.ReleaseLoads(follower.Info.Version(), version) {
			return fmt.Errorf("%s runs %s and could not sync from %s on %s, so that is not promoted; upgrade %[1]s first", follower, follower.Info.Version(), replica, version)
		}
	}
	return nil
}

// HandOver promotes a replica if it is in sync and has all of its master's keys. A master that
// leaves is not waited for to sync afterwards.
func (o Operator) HandOver(ctx context.Context, s *cluster.Snapshot, replica *cluster.Node, masterLeaves bool) error {
	master := s.Node(replica.MasterID)
	if master == nil {
		return leftError(replica.MasterID)
	}
	plan, err := planHandover(s, replica, o.Examine(ctx, s, master))
	if err != nil {
		return err
	}
	plan.masterLeaves = masterLeaves
	return o.Failover(ctx, plan)
}
