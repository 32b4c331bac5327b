package membership

import (
	"context"
	"fmt"
	"time"

	"github.com/rcm-cli/rcm/internal/compat"
	"github.com/rcm-cli/rcm/internal/gossip"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Replicate makes a member follow a master.
func (o Operator) Replicate(ctx context.Context, node, master *cluster.Node) error {
	return o.replicate(ctx, role{node: node, master: master})
}

// replicate makes a node follow the master of its role. A node that is joining
// meets that master first.
func (o Operator) replicate(ctx context.Context, r role) error {
	var met time.Time
	conn := o.Client.Conn(r.node)
	err := retry(ctx, o.settleTimeout(), func() (bool, error) {
		err := conn.Do(ctx, "CLUSTER", "REPLICATE", string(r.master.ID)).Err
		unknown := compat.Is(err, compat.UnknownNode)
		if unknown && r.joining && time.Since(met) > repeatAfter {
			met = time.Now()
			if err := o.meet(ctx, r.node, r.master); err != nil {
				return cluster.Transient(err), err
			}
		}
		// The node may not have heard yet that its master was promoted.
		return unknown || compat.Is(err, compat.NotAMaster) || cluster.Transient(err), err
	})
	if compat.Is(err, compat.UnknownNode) {
		return &UnsettledError{After: o.settleTimeout(), Reasons: []string{cannotSee([]*cluster.Node{r.node}, r.master), busAdvice}}
	}
	return err
}

// meet starts a handshake between two nodes, from the side that can name the other.
func (o Operator) meet(ctx context.Context, a, b *cluster.Node) error {
	if !gossip.CanAddress(a.Address, b.Address) {
		a, b = b, a
	}
	return o.Client.Conn(a).Do(ctx, gossip.Meet(&b.Member)...).Err
}

// Login is what a node's settings say about passwords for replication. Where
// CONFIG is denied, it is the zero value.
type Login struct {
	HasPassword     bool // requirepass is set
	LacksMasterAuth bool // masterauth is empty
}

func (o Operator) login(ctx context.Context, node *cluster.Node) Login {
	settings, err := o.Client.Conn(node).Config(ctx, "requirepass", "masterauth")
	return Login{HasPassword: err == nil && settings["requirepass"] != "", LacksMasterAuth: err == nil && settings["masterauth"] == ""}
}

func lockedOut(replica, master *cluster.Node) error {
	return fmt.Errorf("%s could never sync: its master %s has a password, and it has no masterauth; set that first", replica, master)
}
