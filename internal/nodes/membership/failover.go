package membership

import (
	"context"
	"fmt"
	"regexp"
	"strconv"
	"time"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Failover promotes the replica. It returns when every node that answers agrees,
// and the rest of the shard follows the new master.
func (o Operator) Failover(ctx context.Context, plan *FailoverPlan) error {
	if err := plan.Admit(o.Consent); err != nil {
		return err
	}
	if plan.Named && gate.IsEvacuated(plan.Replica) {
		if err := o.unmark(ctx, plan.Replica); err != nil && plan.Mode == gate.Graceful {
			return err
		}
	}
	o.report(Step{Promote, plan.Replica, plan.Master})
	s := plan.cluster
	if plan.Mode == gate.Graceful {
		if err := o.awaitElectionCooldown(ctx, plan.Replica); err != nil {
			return err
		}
		o.advanceOffset(ctx, plan.Master)
	}
	if plan.Mode != gate.Takeover {
		// A master votes only for a node that it knows to be this master's replica.
		if err := o.awaitGoal(ctx, goalIn(s, role{node: plan.Replica, master: plan.Master, linkOptional: true})); err != nil {
			return err
		}
	}
	if plan.Mode == gate.Graceful {
		if err := o.awaitOneShard(ctx, s, plan.Replica, plan.Master); err != nil {
			return err
		}
	}
	if winner, err := o.Promote(ctx, plan.Promotion); err != nil {
		return err
	} else if winner != plan.Replica.ID {
		return advice.Errorf("%s was not promoted, and now follows node %s; see: %s", plan.Replica, winner.Short(), advice.Run("info", s.Entry))
	}

	roles := []role{{node: plan.Replica}}
	for _, node := range append(s.Replicas(plan.Master.ID), plan.Master) {
		if node != plan.Replica && node.Reachable() {
			// One that could not sync before is not expected to now.
			broken := node.IsReplica() && node.Info["master_link_status"] != "up" && plan.Master.Reachable()
			roles = append(roles, role{node: node, master: plan.Replica, linkOptional: broken || node == plan.Master && plan.MasterLeaves})
		}
	}
	g := goalIn(s, roles...)
	g.serving = covered(s, plan.Master)
	return o.awaitGoal(ctx, g)
}

var connectionAge = regexp.MustCompile(`\bage=(\d+)`)

// linkAge returns how long a replica has at least been connected to its master.
func (o Operator) linkAge(ctx context.Context, replica *cluster.Node) (age time.Duration, known bool) {
	link := connectionAge.FindStringSubmatch(o.Client.Conn(replica).Do(ctx, "CLIENT", "LIST", "TYPE", "master").Text())
	if link == nil {
		return 0, false
	}
	seconds, _ := strconv.Atoi(link[1])
	// The server's figure can be up to a second more than the truth.
	return time.Duration(max(seconds-1, 0)) * time.Second, true
}

// awaitElectionCooldown waits until a replica would start a new election. For four node timeouts after
// one, it reuses the old votes, takes writes under a stale epoch, and then loses them. No server
// reports the time of the last election, but it was before the replica connected to its present master.
func (o Operator) awaitElectionCooldown(ctx context.Context, replica *cluster.Node) error {
	if replica.Info.Int("cluster_stats_messages_auth-req_sent") == 0 || compat.RestartsElections.On(replica) {
		return nil
	}
	age, known := o.linkAge(ctx, replica)
	if !known {
		return nil // CLIENT is denied; Promote still notices such an election
	}
	const defaultNodeTimeout = 15 * time.Second
	nodeTimeout := o.duration(ctx, replica, "cluster-node-timeout", defaultNodeTimeout)
	left := 4*max(nodeTimeout, time.Second) - age
	if left <= 0 {
		return nil
	}
	if left > o.settleTimeout() {
		return fmt.Errorf("%s may have stood for election too recently to do so again; repeat this in %v, or raise --settle-timeout", replica, left)
	}
	o.report(Delay{Node: replica, For: left})
	return poll.Sleep(ctx, left)
}

// advanceOffset moves a master's replication offset past 0, which a replica before
// Redis 6.2 takes for no answer during a failover. A WAIT that cannot be met does
// that: the master writes a request for its replicas' offsets to the stream.
func (o Operator) advanceOffset(ctx context.Context, master *cluster.Node) {
	if master.Info.Int("master_repl_offset") == 0 {
		o.Client.Conn(master).Do(ctx, "WAIT", strconv.Itoa(cluster.SlotCount), "1") // if it is denied, the failover may lapse
	}
}

// duration returns a setting that is in milliseconds, or else the fallback.
func (o Operator) duration(ctx context.Context, node *cluster.Node, setting string, fallback time.Duration) time.Duration {
	if settings, _ := o.Client.Conn(node).Config(ctx, setting); settings.Int(setting) > 0 {
		return time.Duration(settings.Int(setting)) * time.Millisecond
	}
	return fallback
}
