package replicas

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/census"
	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/nodestate"
	"github.com/rcm-cli/rcm/internal/pause"
	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	// A replica that answers is given up on if it makes no progress for this long,
	// or has not caught up in the time that a large full sync takes.
	stallPatience, syncPatience = 30 * time.Second, 30 * time.Minute
	syncTries                   = 3
)

// reading is what a replica said of itself.
type reading struct {
	*cluster.Node
	info    cluster.Info
	err     error
	offset  int64
	linked  bool
	syncing bool
}

func (w *Watch) awaitLag(ctx context.Context, most int64) error {
	_, err := w.await(ctx, func(masterOffset int64) int64 { return masterOffset - most })
	return err
}

// catchUp waits for what the master has now, and returns the replicas that have it.
func (w *Watch) catchUp(ctx context.Context) ([]*cluster.Node, error) {
	first := int64(-1)
	return w.await(ctx, func(masterOffset int64) int64 {
		if first < 0 || masterOffset < first { // it is lower after a restart
			first = masterOffset
		}
		return first
	})
}

// await waits until the replicas that answer are linked, and at the goal's offset.
func (w *Watch) await(ctx context.Context, goal func(masterOffset int64) int64) ([]*cluster.Node, error) {
	offsets, progressed := map[cluster.NodeID]int64{}, map[cluster.NodeID]time.Time{}
	var syncsBefore int64
	for start := time.Now(); len(w.replicas) > 0 && w.failure == nil; {
		master, readings, err := w.read(ctx)
		if err != nil {
			return nil, err
		}
		if len(offsets) == 0 {
			syncsBefore = master.Int("sync_full")
		}
		masterOffset := master.Int("master_repl_offset")
		wanted, syncsFail := goal(masterOffset), master.Int("sync_full")-syncsBefore > syncTries*int64(len(w.replicas))
		var ready []*cluster.Node
		for _, r := range readings {
			if last, seen := offsets[r.ID]; !seen || r.offset != last || r.syncing {
				offsets[r.ID], progressed[r.ID] = r.offset, time.Now()
			}
			switch {
			case r.linked && r.offset >= wanted:
				ready = append(ready, r.Node)
			case time.Since(progressed[r.ID]) > stallPatience || time.Since(start) > syncPatience || syncsFail:
				w.failure = fmt.Errorf("%s does not keep up with its master %s: %s after %v; see its log",
					r.Node, w.master, r.describe(masterOffset), time.Since(start).Round(time.Second))
			case time.Since(start) > 2*time.Second:
				w.notes.Waiting(fmt.Sprintf("Waiting for %s to catch up with its master %s.", r.Node, w.master))
			}
		}
		if len(ready) == len(readings) {
			w.lastLook = time.Now()
			return ready, nil
		}
		if err := pause.For(ctx, min(2*time.Millisecond+time.Since(start)/20, 200*time.Millisecond)); err != nil {
			return nil, err
		}
	}
	return nil, w.failure
}

func (r reading) describe(masterOffset int64) string {
	switch {
	case r.err != nil:
		return "it " + nodestate.OfError(r.err).String()
	case r.syncing:
		return "it is still in a full sync"
	case !r.linked:
		return "its link is still down"
	}
	return fmt.Sprintf("it is still %s behind", phrase.Bytes(masterOffset-r.offset))
}

// read returns the master's INFO, and the replicas that count. It asks them
// itself, since they tell their master only once a second.
func (w *Watch) read(ctx context.Context) (cluster.Info, []reading, error) {
	all := cluster.AskAll(append([]*cluster.Node{w.master}, w.replicas...), func(node *cluster.Node) reading {
		r, conn := reading{Node: node}, w.conn(node)
		for range 2 { // a connection that broke is no sign of a node that is down
			if r.info, r.err = conn.Info(ctx, "server", "persistence", "stats", "replication"); nodestate.OfError(r.err) != nodestate.Down {
				break
			}
		}
		return r
	})
	master := all[0]
	switch {
	case ctx.Err() != nil:
		return nil, nil, context.Cause(ctx)
	case cluster.Unavailable(master.err):
		w.notes.Skipped(fmt.Sprintf("INFO is denied or renamed on %s, so its replicas are not known to have the keys", w.master))
		return nil, nil, nil
	case master.err != nil:
		return nil, nil, master.err
	case master.info["role"] != "master":
		return nil, nil, fmt.Errorf("%s %w", w.master, ErrDemoted)
	}
	var counted []reading
	for _, r := range all[1:] {
		r.offset = r.info.Int("slave_repl_offset")
		r.linked = r.info["master_link_status"] == "up" && r.info["master_replid"] == master.info["master_replid"]
		r.syncing = !r.linked && (r.info["master_sync_in_progress"] == "1" || r.info["loading"] == "1" ||
			nodestate.OfError(r.err) == nodestate.Loading || isSendingCopy(master.info))
		switch state := nodestate.OfError(r.err); {
		case state == nodestate.Down || cluster.Unavailable(r.err):
			w.notes.Skipped(fmt.Sprintf("%s, a replica of %s, %s, so it is not known to have the keys", r.Node, w.master, state))
		case r.linked || slices.Contains(w.online, r.ID):
			if err := w.checkRejected(ctx, r); err != nil {
				return nil, nil, err
			}
			counted = append(counted, r)
		}
	}
	return master.info, counted, nil
}

// isSendingCopy asks the master, since a replica calls it a sync only from the first byte.
func isSendingCopy(master cluster.Info) bool {
	for i := range master.Int("connected_slaves") {
		if master.Part(fmt.Sprint("slave", i), "state") != "online" {
			return true
		}
	}
	return false
}

// checkRejected fails if a replica has failed to run a command of its master since
// it was first seen. Its link stays up and its offset keeps pace all the same.
func (w *Watch) checkRejected(ctx context.Context, r reading) error {
	if r.info["run_id"] == "" || r.info["loading"] == "1" { // loading an AOF can raise the count
		return nil
	}
	now := census.RejectedWrites(ctx, w.conn(r.Node), r.info)
	before, seen := w.rejected[r.info["run_id"]]
	if !seen || r.info.Int(census.RejectedCommands) < before { // CONFIG RESETSTAT
		w.rejected[r.info["run_id"]] = now
	} else if now > before {
		w.failure = &DivergedError{r.Node, w.master, health.Divergence{Rejected: now - before}}
	}
	return w.failure
}
