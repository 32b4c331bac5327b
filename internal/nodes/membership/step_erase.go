package membership

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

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

func (o Operator) shutDown(ctx context.Context, e gate.Erasure) error {
	if err := o.Admit(ctx, e.Verdict); err != nil {
		return err
	}
	conn := o.Client.Conn(e.Node).WithTimeout(o.settleTimeout())
	// A server that obeys hangs up without a reply.
	if err := conn.Do(ctx, "SHUTDOWN").Err; !cluster.Transient(err) {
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

// clearRejections resets a replica's count of rejected commands, so that it is no
// longer reported as diverged.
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

// hasChild reports whether a node has refused to write a file because it is writing one already.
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
