package membership

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/gossip"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Admit is the start of every step. It requires consent to the verdict's risks, and makes its copies.
func (o Operator) Admit(ctx context.Context, verdict gate.Verdict) error {
	if err := verdict.Admit(o.Consent); err != nil {
		return err
	}
	for _, c := range verdict.Copies {
		if err := o.copyUsers(ctx, c); err != nil {
			return err
		}
		if err := o.copyLibraries(ctx, c); err != nil {
			return err
		}
	}
	return nil
}

func (o Operator) copyUsers(ctx context.Context, c gate.Copy) error {
	if c.Users == nil {
		return nil
	}
	o.report(Step{CopyUsers, c.To, c.From})
	conn := o.Client.Conn(c.To)
	// Test ACL SAVE first: if it failed after the copy, the next run would find the users, and not save them.
	var err error
	if c.SaveUsers {
		err = conn.Do(ctx, "ACL", "SAVE").Err
	}
	for _, user := range c.Users {
		if err == nil {
			err = conn.Do(ctx, slices.Concat([]string{"ACL", "SETUSER", user.Name}, user.Rules)...).Err
		}
	}
	switch {
	case cluster.Refused(err):
		return o.Consent.Require(c.Failed(err)...)
	case err != nil:
		return err
	case c.SaveUsers:
		return conn.Do(ctx, "ACL", "SAVE").Err
	}
	o.report(Warning(fmt.Sprintf("%s has no aclfile, so the copied users last until it restarts; add them to its configuration", c.To)))
	return nil
}

func (o Operator) copyLibraries(ctx context.Context, c gate.Copy) error {
	if c.Libraries == nil {
		return nil
	}
	o.report(Step{CopyFunctions, c.To, c.From})
	loads := list.Map(c.Libraries, func(l gate.Library) cluster.Command { return cluster.Command{"FUNCTION", "LOAD", l.Code} })
	return o.Client.Conn(c.To).Pipeline(ctx, loads...).Err()
}

// Replicate makes a member follow a master, and does not wait for the other nodes to see that.
func (o Operator) Replicate(ctx context.Context, f gate.Following) error {
	return o.follow(ctx, roleOf(f, false))
}

// repoint gives members new masters, and waits until every node knows that and they have synced.
func (o Operator) repoint(ctx context.Context, s *cluster.Snapshot, followings []gate.Following) error {
	if len(followings) == 0 {
		return nil
	}
	for _, f := range followings {
		// The replicas of a drained master move by themselves, to the master that took its last slot.
		if now := s.Node(f.Node.ID); now != nil && now.MasterID == f.Master.ID {
			continue
		}
		o.report(Step{Replicate, f.Node, f.Master})
		if err := o.Replicate(ctx, f); err != nil {
			return err
		}
	}
	roles := list.Map(followings, func(f gate.Following) role { return roleOf(f, false) })
	return o.awaitGoal(ctx, goal{roles: withObservers(s, roles...)})
}

// follow makes a node follow the master of its role. A node that is joining meets that master first.
func (o Operator) follow(ctx context.Context, r role) error {
	if err := o.Admit(ctx, r.verdict); err != nil {
		return err
	}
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
		return unsettled(o.settleTimeout(), cannotSee([]*cluster.Node{r.node}, r.master), busAdvice)
	}
	return err
}

// meet starts a handshake between two nodes. b sends the MEET if a could not reach b's address.
func (o Operator) meet(ctx context.Context, a, b *cluster.Node) error {
	if !gossip.CanAddress(a.Address, b.Address) {
		a, b = b, a
	}
	return o.Client.Conn(a).Do(ctx, gossip.Meet(&b.Member)...).Err
}

// skipDemotedMaster points a replica that still follows a demoted master at the new one. It stays in
// its shard and keeps its data, so this needs no gate. A failure shows in the next reading.
func (o Operator) skipDemotedMaster(ctx context.Context, r *reading) {
	if r.followsDemotedMaster() {
		o.Client.Conn(r.node).Do(ctx, "CLUSTER", "REPLICATE", string(r.master.ID))
	}
}

// defaultFailoverTimeout is when a server silently gives up a manual failover.
const defaultFailoverTimeout = 5 * time.Second

// ErrNotPromoted means that the replica did not win an election.
var ErrNotPromoted = errors.New("was not promoted in time")

// Promote sends CLUSTER FAILOVER, and returns the ID of the new master once the replica knows it.
// That is another node if the servers have held an election of their own meanwhile.
func (o Operator) Promote(ctx context.Context, p gate.Promotion) (winner cluster.NodeID, err error) {
	replica, master, mode, conn := p.Replica, p.Master, p.Mode, o.Client.Conn(p.Replica)
	if err := o.Admit(ctx, p.Verdict); err != nil {
		return "", err
	}
	// Evacuating a single replica takes no lock, so that may have happened since the plan was made.
	if mode == gate.Graceful && !p.Named {
		if info, _ := conn.Info(ctx, "replication"); info["slave_priority"] == gate.EvacuationMark(replica) { // a failure shows below
			return "", fmt.Errorf("%s has just been evacuated, so it was not promoted", replica)
		}
	}
	command := cluster.Command{"CLUSTER", "FAILOVER"}
	if mode != gate.Graceful {
		command = append(command, string(mode))
	}
	limit := o.duration(ctx, replica, "cluster-manual-failover-timeout", defaultFailoverTimeout) + time.Second
	if mode == gate.Takeover && compat.LoadsMastersEpoch.On(replica) && !master.Slots.IsZero() {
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
		case own.IsMaster() && (own.Epoch > master.Epoch || mode == gate.Takeover):
			winner = own.ID
		case own.IsMaster():
			loss = " For a moment it acted on the votes of an earlier election, and writes that it took then are lost."
		case own.MasterID != "" && own.MasterID != master.ID && own.MasterID != replica.MasterID:
			winner = own.MasterID
		case !asked:
			if err := conn.Do(ctx, command...).Err; err != nil {
				return isBusy(err), err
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

// raiseCurrentEpoch prepares a takeover by a replica that may have the same config epoch as its master.
// If that epoch is the highest, the takeover would keep it, and the old master could win the tie.
// Starting an election raises the current epoch, even if nobody votes.
func (o Operator) raiseCurrentEpoch(ctx context.Context, replica, master *cluster.Node, limit time.Duration) error {
	conn, tied, asked := o.Client.Conn(replica), fmt.Sprintf("cluster_current_epoch:%d\r\n", master.Epoch), false
	return retry(ctx, limit, func() (bool, error) {
		if info := conn.Do(ctx, "CLUSTER", "INFO"); !strings.Contains(info.Text(), tied) {
			return cluster.Transient(info.Err), info.Err
		}
		if !asked {
			if err := conn.Do(ctx, "CLUSTER", "FAILOVER", string(gate.Force)).Err; err != nil {
				return isBusy(err), err
			}
			asked = true
		}
		return true, fmt.Errorf("%s was not promoted, since it would not get a higher config epoch than %s; see its log", replica, master)
	})
}
