// Package gossip makes nodes send at once what their peers would otherwise learn only
// from the next random ping.
package gossip

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Meet returns the CLUSTER MEET command for a peer.
func Meet(peer *cluster.Member) cluster.Command {
	return cluster.Command{"CLUSTER", "MEET", peer.Address.Host, strconv.Itoa(peer.Address.Port), strconv.Itoa(peer.BusPort)}
}

// Broadcast has a node send its role, epoch and slots to peers that it knows. MEET is
// the one command that makes it do so at once.
//
// A MEET joins whoever answers, so it goes only to a confirmed peer at the end of
// a working link. Failures are ignored, since ordinary gossip has the same effect later.
func Broadcast(ctx context.Context, client *cluster.Client, node *cluster.Node, peers []*cluster.Node) {
	var meets []cluster.Command
	for _, peer := range peers {
		if known := node.View.Member(peer.ID); peer.ID != node.ID && peer.Reachable() && known != nil && known.Linked {
			meets = append(meets, Meet(known))
		}
	}
	client.Conn(node).Pipeline(ctx, meets...)
}

// BroadcastBytes returns the memory that one broadcast takes until it is sent: a
// message to each peer, with a slot bitmap and gossip about a tenth of the nodes.
func BroadcastBytes(node *cluster.Node) int64 {
	nodes := int64(len(node.View.Members))
	return nodes * (3<<10 + 11*nodes)
}

// Resolve returns an IP address for a host, since MEET takes no name.
func Resolve(ctx context.Context, client *cluster.Client, host string, preferIPv6 bool) (string, error) {
	if ip, err := netip.ParseAddr(host); err == nil {
		return ip.Unmap().String(), nil
	}
	ctx, cancel := context.WithTimeout(ctx, client.Options().Timeout)
	defer cancel()
	ips, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	if err != nil {
		return "", fmt.Errorf("%s: nodes can only be told IP addresses: %w", host, err)
	}
	preferred := slices.IndexFunc(ips, func(ip netip.Addr) bool { return ip.Unmap().Is6() == preferIPv6 })
	return ips[max(preferred, 0)].Unmap().String(), nil
}

// CanAddress reports whether an address means the same to a node as it does here. A
// loopback address would mean another machine to a node elsewhere.
func CanAddress(node, address cluster.Address) bool { return isLoopback(node) || !isLoopback(address) }

func isLoopback(address cluster.Address) bool {
	ip, err := netip.ParseAddr(address.Host)
	return err == nil && ip.IsLoopback()
}
