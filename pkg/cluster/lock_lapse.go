package cluster

import (
	"context"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/server/lease"
)

// endLapsedLock closes a holder's subscriptions, if no node has had a heartbeat for its term. It
// closes the holder's other connections too, so that a command that the network has held back
// cannot arrive under the next holder.
func (c *Client) endLapsedLock(ctx context.Context, snapshot *Snapshot) error {
	lapsed := c.lapsedClaims(ctx, LockNodes(snapshot))
	if lapsed == nil {
		return nil
	}
	failures := AskAll(snapshot.Reachable(), func(node *Node) error {
		list := c.Conn(node).Do(ctx, "CLIENT", "LIST")
		var kills []Command
		for _, client := range lease.ParseClients(list.Text()) {
			if client.Lapsed() || slices.ContainsFunc(lapsed, client.LeftBy) {
				kills = append(kills, Command{"CLIENT", "KILL", "ID", client.ID})
			}
		}
		return c.Conn(node).Pipeline(ctx, kills...).Err()
	})
	// After any other failure, the next attempt to lock shows what is left.
	if i := slices.IndexFunc(failures, Unavailable); i >= 0 {
		// The cause is not wrapped, since a caller would take it for a cluster without Pub/Sub.
		return fmt.Errorf("the lock of a dead rcm has lapsed, and ending it needs CLIENT KILL, or the ACL rule +client|kill: %s", failures[i].Error())
	}
	return nil
}

// lapsedClaims returns nil if any claim is alive, or if a node does not show its claims.
func (c *Client) lapsedClaims(ctx context.Context, nodes []*Node) (lapsed []lease.Claim) {
	for _, node := range nodes { // in turn, since the first usually has the answer and the list is costly
		list := c.Conn(node).Do(ctx, "CLIENT", "LIST", "TYPE", "pubsub")
		if list.Err != nil {
			return nil
		}
		for _, client := range lease.ParseClients(list.Text()) {
			if client.Lapsed() {
				lapsed = append(lapsed, *client.Claim)
			} else if client.Claim != nil {
				return nil
			}
		}
	}
	return lapsed
}
