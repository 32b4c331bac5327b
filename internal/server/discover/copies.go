package discover

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// probeTimeout is short because an announced address often drops packets from outside, which would delay every command.
const probeTimeout = 2 * time.Second

// process is a server that answered as a node. Two processes differ in their run IDs.
type process struct {
	at    cluster.Address
	id    cluster.NodeID
	runID string // empty if it did not say
}

// RequireNoCopies fails if two processes have the same node ID, at the given addresses or at those in any
// view. Nodes that start from a copy of a cluster's volumes still list the original's addresses, so rcm
// would end up changing the original. Several addresses for one process, as behind NAT, are fine.
func RequireNoCopies(ctx context.Context, client *cluster.Client, s *cluster.Snapshot, given []cluster.Address) error {
	// Two processes with one ID replace each other in their peers' views ten times a second, so one
	// snapshot may list only one of them. New inbound links are a sign of that, and a reason to look again.
	return poll.Schedule{Interval: 10 * time.Millisecond, MaxInterval: time.Second, Gentle: true, Timeout: 3 * time.Second}.Retry(ctx, func(time.Duration) (bool, error) {
		if findCopy(ctx, client, s, given) != nil {
			if err := findCopy(ctx, client, s, given); err != nil { // a node may have restarted between two answers
				return false, err
			}
		}
		if !slices.ContainsFunc(s.Reachable(), startedFromNodesConf) || !hasNewInboundLink(ctx, client, s) {
			return false, nil
		}
		later, err := client.Observe(ctx)
		s = later
		return err == nil, nil
	})
}

// startedFromNodesConf reports whether a node knows peers that this process has never met.
func startedFromNodesConf(node *cluster.Node) bool {
	return len(node.View.Members) > 1 && node.Info.Int("cluster_stats_messages_meet_sent")+node.Info.Int("cluster_stats_messages_meet_received") == 0
}

// hasNewInboundLink reports whether a peer has only just connected to some node. Outbound links do
// not count, since a node opens one to a dead peer ten times a second.
func hasNewInboundLink(ctx context.Context, client *cluster.Client, s *cluster.Snapshot) bool {
	const (
		newFor = time.Second // Valkey 9 connects again after 750 ms
		sample = 8           // a copy connects to every node, and the reply is long in a big cluster
	)
	nodes := s.Reachable()
	return slices.Contains(cluster.AskAll(nodes[:min(len(nodes), sample)], func(node *cluster.Node) bool {
		if node.Info["server_time_usec"] == "" {
			return false
		}
		since := time.UnixMicro(node.Info.Int("server_time_usec")).Add(-newFor)
		return slices.ContainsFunc(client.Conn(node).Do(ctx, "CLUSTER", "LINKS").Items(), func(link cluster.Reply) bool {
			fields := link.Fields()
			return fields["direction"].Text() == "from" && time.UnixMilli(fields["create-time"].Int()).After(since)
		})
	}), true)
}

func findCopy(ctx context.Context, client *cluster.Client, s *cluster.Snapshot, given []cluster.Address) error {
	found := cluster.AskAll(Unreached(s, given), func(address cluster.Address) process { return identify(ctx, client.Dial(address)) })

	// This needs a new client: the caller's would reach a node at its given address, not at the one in the entry.
	options := client.Options()
	options.Timeout = min(options.Timeout, probeTimeout)
	prober := cluster.NewClient(options)
	defer prober.Close()
	found = append(found, cluster.AskAll(entriesInDoubt(s, found), func(entry cluster.Member) process {
		return identify(ctx, prober.Conn(&cluster.Node{Member: entry}))
	})...)

	byID := map[cluster.NodeID]process{}
	for _, p := range slices.DeleteFunc(found, func(p process) bool { return p.id == "" || p.runID == "" }) {
		if other, seen := byID[p.id]; seen && other.runID != p.runID {
			return fmt.Errorf("two processes, at %s and %s, are both node %s, so one runs on a copy of the other's nodes.conf, and sends clients and rcm to the other's cluster; "+
				"stop the copies. To clone a cluster, use 'rcm backup' and 'rcm restore', or start the copies where they cannot reach the original", other.at, p.at, p.id.Short())
		}
		byID[p.id] = p
	}
	return nil
}

// Unreached returns those of the addresses at which the snapshot has no node that answers.
func Unreached(s *cluster.Snapshot, addresses []cluster.Address) []cluster.Address {
	return list.Filter(addresses, func(address cluster.Address) bool {
		return !slices.ContainsFunc(s.Nodes, func(n *cluster.Node) bool { return n.Address == address && n.Reachable() })
	})
}

// identify uses one pipeline, since a load balancer may send a second one to another node.
func identify(ctx context.Context, conn cluster.Conn) process {
	replies := conn.Pipeline(ctx, cluster.Command{"CLUSTER", "MYID"}, cluster.Command{"INFO", "server"})
	return process{conn.Address(), cluster.NodeID(replies[0].Text()), pipeline.Info(replies[1])["run_id"]}
}

// entriesInDoubt has an entry for each address of a node with several. A healthy cluster as announced has none.
func entriesInDoubt(s *cluster.Snapshot, elsewhere []process) (inDoubt []cluster.Member) {
	entries := map[cluster.NodeID][]cluster.Member{}
	for _, viewer := range s.Reachable() {
		for i := range viewer.View.Members {
			entry := &viewer.View.Members[i]
			if entry.Address.Host != "" && !slices.ContainsFunc(entries[entry.ID], func(m cluster.Member) bool { return m.Address == entry.Address }) {
				entries[entry.ID] = append(entries[entry.ID], *entry)
			}
		}
	}
	for _, node := range s.Nodes {
		if len(entries[node.ID]) > 1 || slices.ContainsFunc(elsewhere, func(p process) bool { return p.id == node.ID }) {
			inDoubt = append(inDoubt, entries[node.ID]...)
		}
	}
	return inDoubt
}
