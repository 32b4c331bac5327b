package repair

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/move/migrate"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// The promotions of replicas that have the only good copy of their shard, and would lose it in
// a sync. A function here that reports false has met an obstacle, and the plan must not run.

// promoteBeforeRejoin promotes a master's best replica, if it would lose keys once the nodes meet.
func (p *planner) promoteBeforeRejoin(master *cluster.Node) bool {
	replica := p.bestReplica(master)
	switch {
	case replica == nil || p.successors[master.ID] != nil:
		return true
	case p.nextSource(replica) == nil:
		return p.preemptElection(replica, master)
	case master.Reachable():
		return p.promoteOver(replica, master)
	}
	slots := migrate.ReadableSlots(replica)
	keys := p.keysIn(replica, slots)
	if keys == 0 || p.tookOver(p.nextSource(replica), replica) {
		return true
	}
	reason := fmt.Sprintf("its master is dead and was given up, and it still has %s", phrase.Count(keys, "key"))
	if !p.promote(Step{Node: replica, Peer: master, Slots: slots, Takeover: true, Isolated: true, withdraws: true, Reason: reason}) {
		return false
	}
	p.withdraw(replica, slots)
	for _, sibling := range keep(p.Replicas(master.ID), func(n *cluster.Node) bool { return n != replica && isReady(n) }) {
		step := Step{Action: Follow, Node: sibling, Peer: replica, Reason: "that is its shard's new master"}
		if !p.admit(&step) {
			return false
		}
		p.add(step)
	}
	return true
}

// promoteOverEmptiedMasters is for replicas that have found their master, and have yet to sync.
// Such a master serves clients, so it stays if it has any key.
func (p *planner) promoteOverEmptiedMasters() bool {
	return !slices.ContainsFunc(p.masters, func(master *cluster.Node) bool {
		replica := p.bestReplica(master)
		return replica != nil && p.total(master) == 0 && restartedSinceSync(master, replica) && !p.promoteOver(replica, master)
	})
}

// restartedSinceSync reports whether a master has started since a replica lost its link, or at about
// that time. A master that has run for longer is empty because clients have deleted them.
func restartedSinceSync(master, replica *cluster.Node) bool {
	const marginSeconds = 60
	unlinked := replica.Info.Int("master_link_down_since_seconds")
	if unlinked < 0 { // it has not synced since it started
		unlinked = replica.Info.Int("uptime_in_seconds")
	}
	return master.Info["uptime_in_seconds"] != "" && master.Info.Int("uptime_in_seconds") <= unlinked+marginSeconds
}

// promoteOver promotes a replica if its live master has come back with less data.
// The master and its other replicas then follow by themselves.
func (p *planner) promoteOver(replica, master *cluster.Node) bool {
	keys, left := p.keysIn(replica, master.Slots), p.total(master)
	if hasMore := keys > 2*left || keys > left && hasEveryWrite(replica, master); !hasMore || !p.canTakeOver(replica, master) {
		return true
	}
	reason := fmt.Sprintf("it has %s, and would sync from a master that came back with %s", phrase.Count(keys, "key"), phrase.Count(left, "key"))
	p.successors[master.ID] = replica
	return p.promote(Step{Node: replica, Peer: master, Slots: master.Slots, Keys: keys, Takeover: true, Isolated: p.isRejoining(), Reason: reason}) &&
		p.protectKeys(master, replica, "it will sync from the promoted replica")
}

// preemptElection replaces a dead master before the nodes meet, if the servers could otherwise
// elect a replica that has not synced. Its siblings, and the master if it returns, would sync from it.
func (p *planner) preemptElection(best, master *cluster.Node) bool {
	replicas := keep(p.Replicas(master.ID), isReady)
	unsynced := keep(replicas, func(n *cluster.Node) bool {
		return p.AlwaysEligible[n.ID] && !n.Flags.Has(cluster.FlagNoFailover) && health.WhyIncomplete(p.Snapshot, n) != ""
	})
	if unsynced == nil || master.Reachable() || master.Slots.IsZero() {
		return true
	}
	if !p.canTakeOver(best, master) {
		emptiest := slices.MinFunc(unsynced, func(a, b *cluster.Node) int { return cmp.Compare(p.total(a), p.total(b)) })
		return !slices.ContainsFunc(replicas, func(n *cluster.Node) bool {
			return n != emptiest && !p.protectKeys(n, emptiest, fmt.Sprintf("the servers may promote %s", emptiest))
		})
	}
	p.successors[master.ID] = best
	p.replace(master, master.Slots)
	return len(p.Obstacles) == 0
}

// canTakeOver is false for a replica with an old view or epoch. Its takeover would claim the
// wrong slots, or not last.
func (p *planner) canTakeOver(replica, master *cluster.Node) bool {
	return migrate.ReadableSlots(replica).Equal(master.Slots) && replica.Info.Int("cluster_current_epoch") >= int64(master.Epoch) && p.rivalFor(master.Slots, master) == nil
}

func (p *planner) isRejoining() bool {
	return slices.ContainsFunc(p.Steps, func(s Step) bool { return s.Action == Rejoin })
}
