package discover

import (
	"context"
	"strconv"
	"strings"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// dropPendingLinks clears Linked in the entries that have an old address for a node. If that address
// drops packets, as a deleted pod's does, a server shows its attempt to connect as a link until the node
// timeout. Behind NAT the addresses differ too, but there pings are answered, so those links are kept.
func (f Finder) dropPendingLinks(ctx context.Context, c Cluster) {
	cluster.AskAll(c.Reachable(), func(viewer *cluster.Node) (dropped int) {
		var unanswered map[cluster.NodeID]bool
		for i := range viewer.View.Members {
			entry := &viewer.View.Members[i]
			if _, found := c.At[entry.ID]; !found || entry.ID == viewer.ID || !entry.Linked {
				continue
			}
			if peer := c.Node(entry.ID); peer == nil || !peer.Reachable() || entry.Address == c.MeetTarget(peer).Address {
				continue
			}
			if unanswered == nil {
				unanswered = unansweredPeers(viewer.Info, f.Client.Conn(viewer).Do(ctx, "CLUSTER", "NODES").Text())
			}
			if unanswered[entry.ID] {
				entry.Linked, dropped = false, dropped+1
			}
		}
		return dropped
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
			// A server that starts sets the time of each last pong to the present.
			noneSinceStart := info.Int("cluster_stats_messages_pong_received") == 0 || uptime > 2*maxWait && pong < now-uptime+maxWait
			unanswered[cluster.NodeID(fields[0])] = noneSinceStart || ping > 0 && ping < now-maxWait
		}
	}
	return unanswered
}
