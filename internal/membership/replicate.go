package membership

import (
	"context"
	"fmt"
	"time"

	"github.com/rcm-cli/rcm/internal/gossip"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// replicate makes a node follow the master of its role. A node that is joining
// meets that master first.
func (o Operator) replicate(ctx context.Context, r role) error {
	var met time.Time
	conn := o.Client.Conn(r.node)
	err := retry(ctx, o.settleTimeout(), func() (bool, error) {
		err := conn.Do(ctx, "CLUSTER", "REPLICATE", string(r.master.ID)).Err
		unknown := cluster.Refused(err, "Unknown node")
		if unknown && r.joining && time.Since(met) > repeatAfter {
			met = time.Now()
			if err := o.meet(ctx, r.node, r.master); err != nil {
				return cluster.Transient(err), err
			}
		}
		// The node may not have heard yet that its master was promoted.
		return unknown || cluster.Refused(err, "can only replicate") || cluster.Transient(err), err
	})
	if cluster.Refused(err, "Unknown node") {
		return &UnsettledError{After: o.settleTimeout(), Reasons: []string{cannotSee([]*cluster.Node{r.node}, r.master), busAdvice}}
	}
	return err
}

// meet starts a handshake between two nodes, from the side that can name the other.
func (o Operator) meet(ctx context.Context, a, b *cluster.Node) error {
	if !gossip.CanName(a.Address, b.Address) {
		a, b = b, a
	}
	return o.Client.Conn(a).Do(ctx, gossip.Meet(&b.Member)...).Err
}

// Login is what a node's settings say about passwords for replication. Where
// CONFIG is denied, it is the zero value.
type Login struct {
	Demands bool // requirepass is set
	Lacks   bool // masterauth is empty
}

func (o Operator) login(ctx context.Context, node *cluster.Node) Login {
	settings, err := o.Client.Conn(node).Config(ctx, "requirepass", "masterauth")
	return Login{Demands: err == nil && settings["requirepass"] != "", Lacks: err == nil && settings["masterauth"] == ""}
}

func lockedOut(replica, master *cluster.Node) error {
	return fmt.Errorf("%s could never sync: its master %s has a password, and it has no masterauth; set that first", replica, master)
}
