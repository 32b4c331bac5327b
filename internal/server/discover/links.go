package discover

import (
	"context"
	"strconv"
	"strings"
	"sync"

	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// dropPendingLinks clears Linked in the entries that have an old address for a node. If that address drops
// packets, as a deleted pod's does, CLUSTER NODES shows "connected" while the server is only trying to connect.
// Addresses differ behind NAT too, so an entry is changed only if its pings go unanswered.
func (f Finder) dropPendingLinks(ctx context.Context, c Cluster) {
	_ = each.Do(c.Reachable(), func(viewer *cluster.Node) error { // a failure leaves the entries as they are
		unanswered := sync.OnceValue(func() map[cluster.NodeID]bool {
			return unansweredPeers(viewer.Info, f.Client.Conn(viewer).Do(ctx, "CLUSTER", "NODES").Text())
		})
		for id := range c.At {
			if entry := viewer.View.Member(id); entry != nil && entry.Linked && c.isOutdated(viewer, entry) && unanswered()[id] {
				entry.Linked = false
			}
		}
		return nil
	})
}

// unansweredPeers reads the times of the last ping and pong in a reply to CLUSTER NODES.
func unansweredPeers(info cluster.Info, nodes string) map[cluster.NodeID]bool {
	const maxWait = 2000 // milliseconds; uptime is known only to a second
	now, uptime := info.Int("server_time_usec")/1000, info.Int("uptime_in_seconds")*1000
	unanswered := map[cluster.NodeID]bool{}
	for line := range strings.Lines(nodes) {
		if fields := strings.Fields(line); len(fields) > 5 {
			ping, _ := strconv.ParseInt(fields[4], 10, 64)
			pong, _ := strconv.ParseInt(fields[5], 10, 64)
			// At startup a server sets every peer's last pong to the current time, so a pong from then is no answer.
			noneSinceStart := info.Int("cluster_stats_messages_pong_received") == 0 || uptime > 2*maxWait && pong < now-uptime+maxWait
			unanswered[cluster.NodeID(fields[0])] = noneSinceStart || ping > 0 && ping < now-maxWait
		}
	}
	return unanswered
}
