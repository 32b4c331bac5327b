package membership

import (
	"context"
	"errors"
	"fmt"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// CLUSTER RESET empties a replica's memory but not its files. A restart would
// bring the old keys back, and from an AOF even after later writes.

// clearFiles makes the AOF and the RDB file of an empty node empty too. The node can
// work with an old RDB file until its next save, so a failure there is a warning.
func (o Operator) clearFiles(ctx context.Context, e gate.Erasure) error {
	node, conn := e.Node, o.Client.Conn(e.Node)
	if node.Info["aof_enabled"] == "1" {
		err := o.rewriteAOF(ctx, conn)
		if cluster.Unavailable(err) { // the old keys stay in the file, but a restart deletes them again
			err = o.Flush(ctx, e)
		}
		if err != nil {
			return fmt.Errorf("the AOF of %s may hold old keys, which a restart would bring back; run BGREWRITEAOF there (%w)", node, err)
		}
	}
	// A replica has an RDB file from its last full sync, even with saving off.
	if err := retry(ctx, o.syncTimeout(), func() (bool, error) {
		err := conn.Do(ctx, "SAVE").Err
		return compat.Is(err, compat.InProgress), err
	}); err != nil && ctx.Err() == nil {
		o.report(Warning(fmt.Sprintf("if %s has an RDB file, delete it, or a restart brings old keys back (%v)", node, err)))
	}
	return context.Cause(ctx)
}

// rewriteAOF returns when a rewrite that began after the call has ended.
func (o Operator) rewriteAOF(ctx context.Context, conn cluster.Conn) error {
	err := retry(ctx, o.syncTimeout(), func() (bool, error) {
		err := conn.Do(ctx, "BGREWRITEAOF").Err
		return compat.Is(err, compat.InProgress), err
	})
	if err != nil {
		return err
	}
	return retry(ctx, o.syncTimeout(), func() (bool, error) {
		switch info, err := conn.Info(ctx, "persistence"); {
		case err != nil:
			return false, err
		case info["aof_rewrite_in_progress"] == "1" || info["aof_rewrite_scheduled"] == "1":
			return true, errors.New("the rewrite has not ended")
		case info["aof_last_bgrewrite_status"] != "ok":
			return false, errors.New("the rewrite failed; see its log")
		}
		return false, nil
	})
}

// OldAOF is the risk of a new master whose AOF could not be emptied.
const OldAOF risk.Code = "old-aof"

// clearOldFiles clears the files of an empty server that is to be a master, if it may
// have held keys. Another tool may have reset it and left them.
func (o Operator) clearOldFiles(ctx context.Context, node *cluster.Node) error {
	const emptyAOF = 128 // bytes of header, at the most
	info := node.Info
	// Before Redis 7, nothing says what an RDB file held.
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
	return o.Consent.Require(risk.Risk{Code: OldAOF, Flag: risk.DataLoss, Subject: string(node.ID), Message: err.Error()})
}

// clearRejections resets a replica's count of rejected commands, so that it is no
// longer reported as diverged.
func (o Operator) clearRejections(ctx context.Context, node *cluster.Node) {
	if node.Info.Int(slotstats.RejectedCommands) > 0 {
		o.Client.Conn(node).Do(ctx, "CONFIG", "RESETSTAT") // if it is denied, a check says what to do
	}
}
