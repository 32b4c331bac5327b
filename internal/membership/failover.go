package membership

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"time"

	"github.com/rcm-cli/rcm/internal/compat"
	"github.com/rcm-cli/rcm/internal/nodestate"
	"github.com/rcm-cli/rcm/internal/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// A server silently gives up a manual failover after five seconds.
const defaultFailoverTimeout = 5 * time.Second

// ErrNotPromoted means that the replica did not win an election.
var ErrNotPromoted = errors.New("was not promoted in time")

// Failover promotes the replica. It returns when every node that answers agrees,
// and the rest of the shard follows the new master.
func (o Operator) Failover(ctx context.Context, plan *FailoverPlan) error {
	o.report(Step{Promote, plan.Replica, plan.Master})
	s := plan.cluster
	if plan.Mode == Graceful {
		if err := o.awaitElectionCooldown(ctx, plan.Replica); err != nil {
			return err
		}
		o.advanceOffset(ctx, plan.Master)
	}
	if plan.Mode != Takeover {
		// A master votes only for a node that it knows to be this master's replica.
		if err := o.awaitGoal(ctx, goalIn(s, role{node: plan.Replica, master: plan.Master, linkOptional: true})); err != nil {
			return err
		}
	}
	if plan.Mode == Graceful {
		if err := o.awaitOneShard(ctx, s, plan.Replica, plan.Master); err != nil {
			return err
		}
	}
	if winner, err := o.Promote(ctx, plan.Replica, plan.Master, plan.Mode); err != nil {
		return err
	} else if winner != plan.Replica.ID {
		return fmt.Errorf("%s was not promoted, and now follows node %s; see 'rcm info %s'", plan.Replica, winner.Short(), s.Entry)
	}

	roles := []role{{node: plan.Replica}}
	for _, node := range append(s.Replicas(plan.Master.ID), plan.Master) {
		if node != plan.Replica && node.Reachable() {
			// One that could not sync before is not expected to now.
			broken := node.IsReplica() && node.Info["master_link_status"] != "up" && plan.Master.Reachable()
			roles = append(roles, role{node: node, master: plan.Replica, linkOptional: broken || node == plan.Master && plan.masterLeaves})
		}
	}
	g := goalIn(s, roles...)
	g.serving = covered(s, plan.Master)
	return o.awaitGoal(ctx, g)
}

// Promote sends CLUSTER FAILOVER, and returns the master's successor once the replica knows
// it. That is another node if the servers have held an election of their own.
func (o Operator) Promote(ctx context.Context, replica, master *cluster.Node, mode FailoverMode) (winner cluster.NodeID, err error) {
	conn := o.Client.Conn(replica)
	command := cluster.Command{"CLUSTER", "FAILOVER"}
	if mode != Graceful {
		command = append(command, string(mode))
	}
	limit := o.duration(ctx, replica, "cluster-manual-failover-timeout", defaultFailoverTimeout) + time.Second
	if mode == Takeover && compat.LoadsMastersEpoch.On(replica) && !master.Slots.IsZero() {
		if err := o.raiseCurrentEpoch(ctx, replica, master, limit); err != nil {
			return "", err
		}
	}
	asked, loss := false, ""
	err = retry(ctx, limit, func() (bool, error) {
		view, err := conn.View(ctx)
		if err != nil {
			return cluster.Transient(err), err
		}
		switch own := view.Own(); {
		case own.IsMaster() && (own.Epoch > master.Epoch || mode == Takeover):
			winner = own.ID
		case own.IsMaster():
			loss = " For a moment it acted on the votes of an earlier election, and writes that it took then are lost."
		case own.MasterID != "" && own.MasterID != master.ID && own.MasterID != replica.MasterID:
			winner = own.MasterID
		case !asked:
			if err := conn.Do(ctx, command...).Err; err != nil {
				return nodestate.OfError(err).Transient(), err
			}
			asked = true
		}
		if winner == "" {
			return true, ErrNotPromoted
		}
		return false, nil
	})
	if errors.Is(err, ErrNotPromoted) {
		return "", fmt.Errorf("%s %w, and %s is still the master.%s Servers refuse to repeat an election within a few cluster-node-timeouts: "+
			"try again in a minute, or see the replica's log", replica, ErrNotPromoted, master, loss)
	}
	return winner, err
}

var currentEpoch = regexp.MustCompile(`cluster_current_epoch:(\d+)`)

// raiseCurrentEpoch readies a replica that may have its master's config epoch for a takeover. A
// takeover keeps an epoch that is already the highest, and the old master could win the tie.
// Starting an election raises the current epoch, whether or not anybody votes.
func (o Operator) raiseCurrentEpoch(ctx context.Context, replica, master *cluster.Node, limit time.Duration) error {
	conn, tied, asked := o.Client.Conn(replica), strconv.FormatUint(master.Epoch, 10), false
	return retry(ctx, limit, func() (bool, error) {
		info := conn.Do(ctx, "CLUSTER", "INFO")
		if epoch := currentEpoch.FindStringSubmatch(info.Text()); epoch == nil || epoch[1] != tied {
			return cluster.Transient(info.Err), info.Err
		}
		if !asked {
			if err := conn.Do(ctx, "CLUSTER", "FAILOVER", string(Force)).Err; err != nil {
				return nodestate.OfError(err).Transient(), err
			}
			asked = true
		}
		return true, fmt.Errorf("%s was not promoted, since it would not get a higher config epoch than %s; see its log", replica, master)
	})
}

var connectionAge = regexp.MustCompile(`\bage=(\d+)`)

// awaitElectionCooldown waits until a replica would start a new election. For four node timeouts after
// one, it reuses the old votes, takes writes under a stale epoch, and then loses them. No server
// reports the time of the last election, but it was before the replica connected to its present master.
func (o Operator) awaitElectionCooldown(ctx context.Context, replica *cluster.Node) error {
	if replica.Info.Int("cluster_stats_messages_auth-req_sent") == 0 || compat.RestartsElections.On(replica) {
		return nil
	}
	link := connectionAge.FindStringSubmatch(o.Client.Conn(replica).Do(ctx, "CLIENT", "LIST", "TYPE", "master").Text())
	if link == nil {
		return nil // CLIENT is denied; Promote still notices such an election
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
