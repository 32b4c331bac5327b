package repair

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/gossip"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func (m *Mender) rejoin(ctx context.Context, state State, steps []Step) error {
	meet := func(ctx context.Context, step Step) error {
		var meets []cluster.Command
		for _, peer := range step.Peers {
			meets = append(meets, gossip.Meet(state.wayTo(peer)))
		}
		return m.Client.Conn(step.Node).Pipeline(ctx, meets...).Err()
	}
	if err := atOnce(ctx, steps, meet); err != nil {
		return err
	}
	_, err := m.await(ctx, "it has a link to each peer; see that the bus ports are open", func(node *cluster.Node) bool {
		return !slices.ContainsFunc(steps, func(step Step) bool {
			return step.Node.ID == node.ID && slices.ContainsFunc(step.Peers, func(peer *cluster.Node) bool {
				entry := node.View.Member(peer.ID)
				return entry == nil || !entry.Linked || entry.Address != state.wayTo(peer).Address || entry.Flags.Has(cluster.FlagSuspected) ||
					entry.MasterID != peer.MasterID && entry.MasterID == ""
			})
		}) && !inHandshake(node)
	}, nil)
	return err
}

func inHandshake(node *cluster.Node) bool {
	return slices.ContainsFunc(node.View.Members, func(m cluster.Member) bool { return m.Flags.Has(cluster.FlagHandshake) && isNeedless(node.View, m) })
}

// isNeedless reports whether a handshake is with a known peer, and so about to end.
func isNeedless(view *cluster.View, handshake cluster.Member) bool {
	return slices.ContainsFunc(view.Members, func(m cluster.Member) bool {
		return m.Address == handshake.Address && m.Linked && !m.Flags.Has(cluster.FlagHandshake)
	})
}

func (m *Mender) promote(ctx context.Context, step Step) error {
	// A server gives up an election after five seconds, without a word.
	const lapse = 6 * time.Second
	mode := "FORCE"
	if step.Takeover {
		mode = "TAKEOVER"
	}
	// An election that the servers began by themselves may have chosen another.
	var heir *cluster.Node
	var asked time.Time
	_, err := m.Client.Await(ctx, settleTimeout, func(s *cluster.Snapshot) error {
		if heir = s.Node(step.Node.ID); heir != nil && heir.IsReplica() && heir.MasterID != step.Peer.ID {
			heir = s.Node(heir.MasterID)
		}
		if heir != nil && heir.IsMaster() && heir.Reachable() {
			return nil
		}
		if time.Since(asked) > lapse {
			asked = time.Now()
			if err := m.Client.Conn(step.Node).Do(ctx, "CLUSTER", "FAILOVER", mode).Err; err != nil {
				return err
			}
		}
		return fmt.Errorf("%s has not been elected; 'rcm failover --takeover' promotes it without a vote", step.Node)
	})
	if err != nil {
		return err
	}
	return m.spread(ctx, heir, step.Slots.Intersect(heir.Slots))
}

func (m *Mender) follow(ctx context.Context, step Step) error {
	if err := m.Client.Conn(step.Node).Do(ctx, "CLUSTER", "REPLICATE", string(step.Peer.ID)).Err; err != nil {
		return err
	}
	return m.awaitNews(ctx, step.Node, fmt.Sprint("follows ", step.Peer), func(entry *cluster.Member) bool { return entry.MasterID == step.Peer.ID })
}

// forget tells all peers at once, because before Redis 7.2 one that is not told
// within a minute teaches the others the node again.
func (m *Mender) forget(ctx context.Context, step Step) error {
	return atOnce(ctx, step.Peers, func(ctx context.Context, peer *cluster.Node) error {
		if err := m.Client.Conn(peer).Do(ctx, "CLUSTER", "FORGET", string(step.Node.ID)).Err; !cluster.Refused(err, "Unknown node") {
			return err
		}
		return nil
	})
}

// awaitNews has a node tell its peers about itself, until all of them know.
func (m *Mender) awaitNews(ctx context.Context, speaker *cluster.Node, what string, knows func(*cluster.Member) bool) error {
	_, err := m.await(ctx, fmt.Sprint(speaker, " ", what), func(node *cluster.Node) bool {
		entry := node.View.Member(speaker.ID)
		return entry != nil && knows(entry) && !inHandshake(node)
	}, func(s *cluster.Snapshot, behind []*cluster.Node) {
		if now := s.Node(speaker.ID); now != nil && now.Reachable() {
			gossip.Tell(ctx, m.Client, now, behind)
		}
	})
	return err
}
