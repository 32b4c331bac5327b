package membership

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/gossip"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Replicate makes a member follow a master, and does not wait for the other nodes to see that.
func (o Operator) Replicate(ctx context.Context, f gate.Following) error {
	return o.follow(ctx, roleOf(f, false))
}

// repoint gives members new masters, and waits until every node knows that and they have synced.
func (o Operator) repoint(ctx context.Context, s *cluster.Snapshot, followings []gate.Following) error {
	if len(followings) == 0 {
		return nil
	}
	return o.assign(ctx, s, false, list.Map(followings, func(f gate.Following) role { return roleOf(f, false) })...)
}

// assign gives nodes their roles, and waits until every node knows them and the replicas have synced.
func (o Operator) assign(ctx context.Context, s *cluster.Snapshot, serving bool, roles ...role) (err error) {
	g := goal{roles: withObservers(s, roles...), serving: serving}
	// MEET takes only IPs, and a single-node cluster is known by the host name that the user gave.
	for i, r := range g.roles {
		if g.roles[i].node, err = o.withIP(ctx, r.node); err == nil && r.master != nil {
			g.roles[i].master, err = o.withIP(ctx, r.master)
		}
		if err != nil {
			return err
		}
	}
	if err := forAll(ctx, g.roles[:len(roles)], func(r role) error { return o.takeRole(ctx, cmp.Or(s.Node(r.node.ID), r.node), r) }); err != nil {
		return err
	}
	return o.awaitGoal(ctx, g)
}

func (o Operator) withIP(ctx context.Context, node *cluster.Node) (_ *cluster.Node, err error) {
	resolved := *node
	resolved.Address.Host, err = gossip.Resolve(ctx, o.Client, node.Address.Host, o.PreferIPv6)
	return &resolved, err
}

// takeRole sends what the node, as it is now, lacks of a role.
func (o Operator) takeRole(ctx context.Context, now *cluster.Node, r role) error {
	if r.admission != nil {
		if isBlank(now) && r.master == nil {
			if err := o.clearOldFiles(ctx, r.node); err != nil {
				return err
			}
		}
		if err := o.Admit(ctx, *r.admission); err != nil {
			return err
		}
		if isBlank(now) {
			o.report(Step{Action: Join, Node: r.node})
		}
	}
	// The replicas of a drained master move by themselves, to the master that took its last slot.
	if r.master == nil || now.MasterID == r.master.ID {
		return nil
	}
	o.report(Step{Replicate, r.node, r.master})
	return o.follow(ctx, r)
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

// meet has b send the MEET if a could not reach b's address.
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

// reset empties a node, on disk too, and has it forget its cluster.
func (o Operator) reset(ctx context.Context, e gate.Erasure, newID bool) error {
	if err := o.Admit(ctx, e.Verdict); err != nil {
		return err
	}
	mode := "SOFT"
	if newID {
		mode = "HARD"
	}
	// A replica deletes its data in the reset, which can take longer than the usual timeout.
	conn := o.Client.Conn(e.Node).WithTimeout(o.settleTimeout())
	if err := o.repeat(ctx, conn, isBusy, "CLUSTER", "RESET", mode); err != nil {
		return err
	}
	o.clearRejections(ctx, e.Node)
	if gate.IsEvacuated(e.Node) {
		_ = o.unmark(ctx, e.Node) // if the mark stays and later blocks a promotion, that error says how to clear it
	}
	if e.Final { // subscribers would otherwise stay connected, and silently get no more messages
		conn.Do(ctx, "CLIENT", "KILL", "TYPE", "pubsub")
	}
	return o.clearFiles(ctx, e)
}

// retire gives a node that was reset a new ID, since peers ban the old one for a minute, and would take
// the node to be in its old shard.
func (o Operator) retire(ctx context.Context, e gate.Erasure, shutDown bool) error {
	if err := o.Admit(ctx, e.Verdict); err != nil {
		return err
	}
	renew := []cluster.Command{{"CLUSTER", "RESET", "HARD"}, {"CLUSTER", "SAVECONFIG"}}
	if !shutDown {
		return o.Client.Conn(e.Node).Pipeline(ctx, renew...).Err()
	}
	o.report(Step{Action: ShutDown, Node: e.Node})
	if err := o.shutDown(ctx, e, renew...); err != nil {
		return fmt.Errorf("%s is emptied but still runs, so stop it yourself: %w", e.Node, err)
	}
	return nil
}

// Flush deletes the keys of a master.
func (o Operator) Flush(ctx context.Context, e gate.Erasure) error {
	if err := o.Admit(ctx, e.Verdict); err != nil {
		return err
	}
	writable, err := pipeline.NewOverride(ctx, o.Client.Conn(e.Node), map[string]string{"min-replicas-to-write": "0"})
	if err != nil {
		return err
	}
	return writable.Pipeline(ctx, cluster.Command{"FLUSHALL", "ASYNC"}).Err()
}

// shutDown sends any other commands in the same pipeline, so that rcm cannot be killed in between.
func (o Operator) shutDown(ctx context.Context, e gate.Erasure, first ...cluster.Command) error {
	if err := o.Admit(ctx, e.Verdict); err != nil {
		return err
	}
	conn := o.Client.Conn(e.Node).WithTimeout(o.settleTimeout())
	// A server that obeys hangs up without a reply.
	if err := conn.Pipeline(ctx, append(first, cluster.Command{"SHUTDOWN"})...).Err(); !cluster.Transient(err) {
		return err
	}
	return retry(ctx, o.settleTimeout(), func() (bool, error) {
		if err := conn.Do(ctx, "PING").Err; err == nil || cluster.Refused(err) {
			return true, fmt.Errorf("%s still answers after SHUTDOWN", conn.Address())
		}
		return false, nil
	})
}

// clearFiles empties the AOF and the RDB file of an empty node. CLUSTER RESET clears only the memory,
// so a restart would bring the old keys back: from an AOF at any time, and from an RDB file until the
// next save. A failure is therefore an error for the AOF, and a warning for the RDB file.
func (o Operator) clearFiles(ctx context.Context, e gate.Erasure) error {
	node, conn := e.Node, o.Client.Conn(e.Node)
	if node.Info["aof_enabled"] == "1" {
		err := o.runDiskJob(ctx, conn, rewriteAOF, errors.New("the rewrite failed; see its log"))
		if cluster.Unavailable(err) { // a FLUSHALL at the end of the AOF deletes the old keys when it is loaded
			err = o.Flush(ctx, e)
		}
		if err != nil {
			return fmt.Errorf("the AOF of %s may hold old keys, which a restart would bring back; run BGREWRITEAOF there (%w)", node, err)
		}
	}
	// Save even if saving is off: a former replica has the RDB file of its last full sync.
	if err := o.repeat(ctx, conn, hasChild, "SAVE"); err != nil && ctx.Err() == nil {
		o.report(Warning(fmt.Sprintf("if %s has an RDB file, delete it, or a restart brings old keys back (%v)", node, err)))
	}
	return context.Cause(ctx)
}

// clearOldFiles clears the files of an empty server that is to be a master, unless they are known to
// be empty. Another tool may have reset the server and left its files.
func (o Operator) clearOldFiles(ctx context.Context, node *cluster.Node) error {
	const emptyAOF = 128 // bytes of header, at the most
	info := node.Info
	// Servers before Redis 7 do not report how many keys they loaded, so their files are always cleared.
	if info.Int("aof_current_size") <= emptyAOF && info.Int("rdb_changes_since_last_save") == 0 && info["rdb_last_load_keys_loaded"] == "0" {
		return nil
	}
	erasure, err := gate.Erase(&cluster.Snapshot{Entry: node}, gate.Erasure{Node: node}, nil)
	if err == nil {
		err = o.clearFiles(ctx, erasure)
	}
	if err == nil || ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return o.Consent.Require(risk.Risk{Code: oldAOF, Flag: risk.DataLoss, Subject: string(node.ID), Message: err.Error()})
}

// clearRejections resets a replica's count of rejected commands, so that it no longer counts as diverged.
func (o Operator) clearRejections(ctx context.Context, node *cluster.Node) {
	if node.Info.Int(slotstats.RejectedCommands) > 0 {
		o.Client.Conn(node).Do(ctx, "CONFIG", "RESETSTAT") // if that is denied, 'rcm check' says what to do
	}
}

// diskJob writes a node's data to a file, in a child process.
type diskJob struct {
	command string
	// running are the INFO fields that are 1 until it has ended, and status is then "ok".
	running []string
	status  string
}

var (
	rewriteAOF = diskJob{"BGREWRITEAOF", []string{"aof_rewrite_in_progress", "aof_rewrite_scheduled"}, "aof_last_bgrewrite_status"}
	saveRDB    = diskJob{"BGSAVE", []string{"rdb_bgsave_in_progress"}, "rdb_last_bgsave_status"}
)

func hasChild(err error) bool { return compat.Is(err, compat.InProgress, compat.ChildActive) }

// runDiskJob returns when a job that began after the call has ended. If the job fails, it returns failure.
func (o Operator) runDiskJob(ctx context.Context, conn cluster.Conn, job diskJob, failure error) error {
	if err := o.repeat(ctx, conn, hasChild, job.command); err != nil {
		return err
	}
	return retry(ctx, o.syncTimeout(), func() (bool, error) {
		switch info, err := conn.Info(ctx, "persistence"); {
		case err != nil:
			return false, err
		case slices.ContainsFunc(job.running, func(field string) bool { return info[field] == "1" }):
			return true, fmt.Errorf("%s has not ended on %s", job.command, conn.Address())
		case info[job.status] != "ok":
			return false, failure
		}
		return false, nil
	})
}
