package membership

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"time"

	"github.com/rcm-cli/rcm/internal/pause"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// A server gives up a manual failover after five seconds, without a word.
const defaultFailoverTimeout = 5 * time.Second

var errLapsed = errors.New("was not promoted in time")

// Failover promotes the replica. It returns when every node that answers agrees,
// and the rest of the shard follows the new master.
func (o Operator) Failover(ctx context.Context, plan *FailoverPlan) error {
	o.report(Step{Promote, plan.Replica, plan.Master})
	s := plan.cluster
	if plan.Mode == Graceful {
		if err := o.outwaitLastElection(ctx, plan.Replica); err != nil {
			return err
		}
		o.advanceOffset(ctx, plan.Master)
	}
	if plan.Mode != Takeover {
		// A master votes only for a node that it knows to be this master's replica.
		if err := o.settle(ctx, goalIn(s, role{node: plan.Replica, master: plan.Master, unlinked: true})); err != nil {
			return err
		}
	}
	if err := o.promote(ctx, plan); err != nil {
		return err
	}

	roles := []role{{node: plan.Replica}}
	for _, node := range append(s.Replicas(plan.Master.ID), plan.Master) {
		if node != plan.Replica && node.Reachable() {
			// One that could not sync before is not expected to now.
			broken := node.IsReplica() && node.Info["master_link_status"] != "up" && plan.Master.Reachable()
			roles = append(roles, role{node: node, master: plan.Replica, unlinked: broken})
		}
	}
	g := goalIn(s, roles...)
	g.serving = covered(s, plan.Master)
	return o.settle(ctx, g)
}

// promote returns when the replica is a master that outranks the old one.
func (o Operator) promote(ctx context.Context, plan *FailoverPlan) error {
	conn := o.Client.Conn(plan.Replica)
	command := cluster.Command{"CLUSTER", "FAILOVER"}
	if plan.Mode != Graceful {
		command = append(command, string(plan.Mode))
	}
	limit := o.duration(ctx, plan.Replica, "cluster-manual-failover-timeout", defaultFailoverTimeout) + time.Second
	if err := conn.Do(ctx, command...).Err; err != nil {
		return err
	}
	loss := ""
	err := retry(ctx, limit, func() (bool, error) {
		view, err := conn.View(ctx)
		switch {
		case err != nil:
			return cluster.Transient(err), err
		case view.Own().IsMaster() && view.Own().Epoch > plan.Master.Epoch:
			return false, nil
		case view.Own().IsMaster():
			loss = " For a moment it acted on the votes of an earlier election, and writes that it took then are lost."
		}
		return true, errLapsed
	})
	if errors.Is(err, errLapsed) {
		return fmt.Errorf("%s %w, and %s is still the master.%s Servers refuse to repeat an election within a few cluster-node-timeouts: "+
			"try again in a minute, or see the replica's log", plan.Replica, errLapsed, plan.Master, loss)
	}
	return err
}

var connectionAge = regexp.MustCompile(`\bage=(\d+)`)

// outwaitLastElection waits until a replica would start a new election. For four
// node timeouts after one, it counts the old votes again, takes writes under an
// epoch that is outranked, and loses them. No server tells when that was, but it
// was before the link to the present master was made.
func (o Operator) outwaitLastElection(ctx context.Context, replica *cluster.Node) error {
	version := replica.Info.Version()
	if replica.Info.Int("cluster_stats_messages_auth-req_sent") == 0 || version.Valkey && version.AtLeast(8, 1) {
		return nil
	}
	link := connectionAge.FindStringSubmatch(o.Client.Conn(replica).Do(ctx, "CLIENT", "LIST", "TYPE", "master").Text())
	if link == nil {
		return nil // CLIENT is denied; promote still notices such an election
	}
	seconds, _ := strconv.Atoi(link[1])
	const defaultNodeTimeout = 15 * time.Second
	nodeTimeout := o.duration(ctx, replica, "cluster-node-timeout", defaultNodeTimeout)
	// The age can be up to a second more than the truth.
	left := 4*max(nodeTimeout, time.Second) - time.Duration(max(seconds-1, 0))*time.Second
	if left <= 0 {
		return nil
	}
	if left > o.settleTimeout() {
		return fmt.Errorf("%s may have stood for election too recently to do so again; repeat this in %v, or raise --settle-timeout", replica, left)
	}
	o.report(Delay{Node: replica, For: left})
	return pause.For(ctx, left)
}

// advanceOffset puts something into a replication stream that is still empty.
// Before Redis 6.2, a replica takes an offset of 0 for no answer from its master.
// A WAIT that cannot be met makes the master ask its replicas for their offsets.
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
