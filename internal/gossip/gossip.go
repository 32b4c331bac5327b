// Package gossip hurries the news that nodes would otherwise hear by chance.
package gossip

import (
	"context"
	"strconv"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Meet returns the command that introduces a node to a member.
func Meet(peer *cluster.Member) cluster.Command {
	return cluster.Command{"CLUSTER", "MEET", peer.Address.Host, strconv.Itoa(peer.Address.Port), strconv.Itoa(peer.BusPort)}
}

// Tell has a node send its role, epoch and slots to peers that it knows. MEET is
// the one command that makes it do so at once.
//
// A MEET joins whoever answers, so it goes only to a confirmed peer at the end of
// a working link. Failures are ignored, since gossip brings the news in the end.
func Tell(ctx context.Context, client *cluster.Client, node *cluster.Node, peers []*cluster.Node) {
	var meets []cluster.Command
	for _, peer := range peers {
		if known := node.View.Member(peer.ID); peer.ID != node.ID && peer.Reachable() && known != nil && known.Linked {
			meets = append(meets, Meet(known))
		}
	}
	client.Conn(node).Pipeline(ctx, meets...)
}

// Broadcasts reports whether a node tells all its peers when it takes a slot.
func Broadcasts(node *cluster.Node) bool { return node.Info.Version().AtLeast(6, 2) }
