// Package gossip makes nodes send at once what their peers would learn only from the next random ping.
package gossip

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Meet returns the CLUSTER MEET command for a peer.
func Meet(peer *cluster.Member) cluster.Command {
	return cluster.Command{"CLUSTER", "MEET", cmp.Or(peer.BusHost, peer.Address.Host), strconv.Itoa(peer.Address.Port), strconv.Itoa(peer.BusPort)}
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

// Announcer calls [Broadcast] for each node at most twice a second. It is safe for concurrent use.
type Announcer struct {
	client *cluster.Client

	mu   sync.Mutex
	last map[cluster.NodeID]time.Time
}

// NewAnnouncer returns an announcer for the client's cluster.
func NewAnnouncer(client *cluster.Client) *Announcer {
	return &Announcer{client: client, last: map[cluster.NodeID]time.Time{}}
}

// Announce has a node send its state to peers that do not show it yet, unless it has just done so.
func (a *Announcer) Announce(ctx context.Context, node *cluster.Node, peers []*cluster.Node) {
	const repeatAfter = 500 * time.Millisecond
	a.mu.Lock()
	due := time.Since(a.last[node.ID]) >= repeatAfter
	if due {
		a.last[node.ID] = time.Now()
	}
	a.mu.Unlock()
	if due {
		Broadcast(ctx, a.client, node, peers)
	}
}

// AnnounceAll is [Announcer.Announce] for several nodes at once, each with its peers.
func (a *Announcer) AnnounceAll(ctx context.Context, peersOf map[*cluster.Node][]*cluster.Node) {
	cluster.AskAll(slices.Collect(maps.Keys(peersOf)), func(node *cluster.Node) struct{} {
		a.Announce(ctx, node, peersOf[node])
		return struct{}{}
	})
}

// Forget lets a node's next announcement go out at once.
func (a *Announcer) Forget(id cluster.NodeID) {
	a.mu.Lock()
	defer a.mu.Unlock()
	delete(a.last, id)
}

// HasAnnounced reports whether a node has been told to MEET its peers.
func (a *Announcer) HasAnnounced(id cluster.NodeID) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return !a.last[id].IsZero()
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
func CanAddress(node, address cluster.Address) bool {
	return IsLoopback(node.Host) || !IsLoopback(address.Host)
}

// IsLoopback reports whether a host is a loopback IP address.
func IsLoopback(host string) bool {
	ip, err := netip.ParseAddr(host)
	return err == nil && ip.IsLoopback()
}
