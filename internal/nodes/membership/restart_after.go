package membership

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/replicas"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// awaitReady returns a node once it is back under its ID, has synced, and is flagged by no peer. If
// before is not nil, it also requires that this node, and no other, has restarted since that snapshot.
func (r *rollingRestart) awaitReady(ctx context.Context, old *cluster.Node, before *cluster.Snapshot) (node *cluster.Node, err error) {
	var s *cluster.Snapshot
	start := time.Now()
	deadline := start.Add(r.settleTimeout())
	err = poll.Schedule{Interval: pollInterval, MaxInterval: time.Second, Gentle: true}.Retry(ctx, func(time.Duration) (bool, error) {
		var progresses bool
		var unready error
		if s, unready = r.Client.Observe(ctx); unready == nil {
			if node = s.Node(old.ID); node == nil {
				return false, leftError(old.ID)
			}
			if err := r.checkIdentities(ctx, s, node, before); err != nil {
				return false, err
			}
			if progresses, unready = notReady(s, node, before); unready == nil {
				return false, nil
			}
			r.skipSyncDelay(ctx, s, node)
		}
		if ctx.Err() != nil {
			return false, context.Cause(ctx)
		}
		r.report(Waiting{Nodes: 1, For: old.String()})
		if progresses {
			deadline = r.syncDeadline(start)
		}
		return time.Now().Before(deadline), fmt.Errorf("after %v, %w", time.Since(start).Round(time.Second), unready)
	})
	if err != nil {
		return nil, err
	}
	master := s.Node(node.MasterID)
	if err := r.awaitGoal(ctx, goal{roles: withObservers(s, role{node: node, master: master}), serving: true}); err != nil || master == nil {
		return node, err
	}
	quiet := func(string) {}
	return node, replicas.NewWatch(ctx, r.Client, s, master, replicas.Notes{Waiting: quiet, Skipped: quiet}).CatchUp(ctx)
}

func (r *rollingRestart) checkIdentities(ctx context.Context, s *cluster.Snapshot, node *cluster.Node, before *cluster.Snapshot) error {
	if stranger, ok := errors.AsType[*cluster.StrangerError](node.Err); ok && s.Node(stranger.Got) == nil {
		return advice.Errorf("%s has come back without its nodes.conf (%w); put that back, or run: %s", node, stranger,
			advice.Run("replace-node", s.Entry, node.ID.Short(), node.String()))
	}
	if before == nil {
		return nil
	}
	for _, was := range before.Reachable() {
		now, fate := s.Node(was.ID), ""
		switch {
		case now == nil || now == node:
		case now.Reachable() && now.Info["run_id"] != was.Info["run_id"] && now.Info["run_id"] != "":
			fate = "has restarted"
		// One broken connection does not show that a node has stopped.
		case nodestate.Of(now) == nodestate.Down && !nodestate.Hangs(now) && r.Client.Conn(now).Do(ctx, "CLUSTER", "MYID").Err != nil && ctx.Err() == nil:
			fate = "has stopped"
		}
		if fate != "" {
			return advice.Errorf("%s %s, though the command was for %s alone; make sure that it goes by RCM_NODE_HOST and RCM_NODE_PORT, and see: %s", was, fate, node, advice.Run("check", s.Entry))
		}
	}
	return nil
}

// notReady returns why a node is not ready, if so, and whether it is loading or syncing.
func notReady(s *cluster.Snapshot, node *cluster.Node, before *cluster.Snapshot) (progresses bool, err error) {
	master := s.Node(node.MasterID)
	switch state := nodestate.Of(node); {
	case state.Unusable():
		return state == nodestate.Loading, &nodestate.UnusableError{Node: node}
	case state == nodestate.Down:
		return false, fmt.Errorf("%s %s; see its log", node, nodestate.Describe(node))
	case before != nil && node.Info["run_id"] == before.Node(node.ID).Info["run_id"]:
		return false, fmt.Errorf("%s has not restarted, though the command has succeeded", node)
	case node.IsReplica() && !linkIsUp(node.Info):
		if master != nil && !compat.ReleaseLoads(node.Info.Version(), master.Info.Version()) {
			return false, fmt.Errorf("%s runs %s, and has not synced from its master %s on %s, whose data it may not be able to load", node, node.Info.Version(), master, master.Info.Version())
		}
		return node.Info["master_sync_in_progress"] == "1" || master != nil && awaitsSnapshot(master.Info),
			fmt.Errorf("%s has not synced from its master; see its log, and check masterauth", node)
	case node.Flags.Has(cluster.FlagFailed | cluster.FlagSuspected):
		return false, fmt.Errorf("a peer still flags %s as failed; %s", node, busAdvice)
	}
	return false, nil
}

const (
	syncDelay, maxSyncReplicas = gate.SyncDelay, "repl-diskless-sync-max-replicas"

	// While syncDelay is 0, maxSyncReplicas has no effect. rcm stores the original delay there, plus
	// savedDelay, so that a later run can restore it if this one is killed.
	savedDelay = 1_000_000
)

// skipSyncDelay starts a full sync now. The master would wait seconds for more replicas, and none is coming.
func (r *rollingRestart) skipSyncDelay(ctx context.Context, s *cluster.Snapshot, replica *cluster.Node) {
	waits := func(info cluster.Info) bool {
		return awaitsSnapshot(info) && info["rdb_bgsave_in_progress"] != "1" && info["aof_rewrite_in_progress"] != "1"
	}
	master := s.Node(replica.MasterID)
	if master == nil || !waits(master.Info) {
		return
	}
	conn := r.Client.Conn(master)
	settings, _ := conn.Config(ctx, syncDelay, maxSyncReplicas) // if CONFIG is denied, the sync begins after the delay
	if settings.Int(syncDelay) <= 1 || settings[maxSyncReplicas] != "0" {
		return
	}
	ctx, saved := context.WithoutCancel(ctx), savedDelay+settings.Int(syncDelay)
	if cluster.Refused(conn.Do(ctx, "CONFIG", "SET", syncDelay, "0", maxSyncReplicas, strconv.FormatInt(saved, 10)).Err) {
		return
	}
	// A master checks for waiting replicas once a second.
	_ = poll.Schedule{Interval: 20 * time.Millisecond, Timeout: 2 * time.Second}.While(ctx, func() bool { // fails only if ctx ends, which it cannot
		info, _ := conn.Info(ctx, "persistence", "replication")
		return waits(info)
	})
	r.restoreSyncDelay(ctx, master, saved)
}

func (r *rollingRestart) restoreSyncDelay(ctx context.Context, node *cluster.Node, saved int64) {
	if saved < savedDelay {
		return
	}
	delay := strconv.FormatInt(saved-savedDelay, 10)
	if err := r.Client.Conn(node).Do(ctx, "CONFIG", "SET", syncDelay, delay, maxSyncReplicas, "0").Err; err != nil {
		r.report(Warning(fmt.Sprintf("a temporary setting may be left on %s (%v); run there: CONFIG SET %s %s %s 0", node, err, syncDelay, delay, maxSyncReplicas)))
	}
}

// standing is a node's keys, users and persistence, which are compared before and after its restart.
type standing struct {
	info  cluster.Info
	facts gate.NodeFacts
}

func (o Operator) readStanding(ctx context.Context, node *cluster.Node) (standing, error) {
	facts, err := o.readNodeFacts(ctx, node)
	if err != nil {
		return standing{}, err
	}
	info, err := o.Client.Conn(node).Info(ctx, "keyspace", "persistence", "stats")
	return standing{info, facts}, err
}

// watchLoad returns a function that gives the node's INFO from just after it has loaded its data.
// A master takes no writes for its first two seconds, so no client has changed those counts.
func (o Operator) watchLoad(ctx context.Context, node *cluster.Node) (loaded func() cluster.Info) {
	ctx, stop := context.WithCancel(ctx)
	var first cluster.Info
	var watching sync.WaitGroup
	watching.Go(func() {
		_ = poll.Schedule{Interval: pollInterval}.While(ctx, func() bool { // fails only once loaded has cancelled it
			info, err := o.Client.Conn(node).Info(ctx, "server", "keyspace", "persistence", "stats")
			if err == nil && info["run_id"] != node.Info["run_id"] && info["loading"] == "0" {
				first = info
			}
			return first == nil
		})
	})
	return func() cluster.Info {
		stop()
		watching.Wait()
		return first
	}
}

func lostKeys(before, after cluster.Info) bool {
	if after["rdb_last_load_keys_expired"] == "" { // Redis 6 does not count the expired keys that it skips
		return after.Keys() < before.Keys()-slotstats.VolatileKeys(before)
	}
	// A hash is also deleted when its last field expires.
	expiringHashes := list.Sum(before.Databases(), func(database int) int64 {
		name := fmt.Sprint("db", database)
		return before.IntPart(name, "subexpiry") + before.IntPart(name, "keys_with_volatile_items")
	})
	return after.Keys()+after.Int("expired_keys")+after.Int("rdb_last_load_keys_expired")+expiringHashes < before.Keys()
}

// regressions lists the users and the persistence that a node has lost. An upgrade may change anything else.
func regressions(before, after standing) (lost []string) {
	users := list.Filter(before.facts.UserNames, func(name string) bool { return !slices.Contains(after.facts.UserNames, name) })
	if users != nil && after.facts.UserNames != nil {
		lost = append(lost, fmt.Sprintf("without %s (%s)", phrase.Count(len(users), "ACL user"), phrase.List(users)))
	}
	for _, name := range before.facts.UserNames {
		if user, known := after.facts.Users[name]; known {
			if lack := user.Lacks(before.facts.Users[name], false); lack != "" {
				lost = append(lost, fmt.Sprintf("with a user %s that %s", name, lack))
			}
		}
	}
	if was, known := before.facts.Users["default"]; known && !was.IsOpen() && after.facts.Users["default"].IsOpen() {
		lost = append(lost, "open to anyone")
	}
	was, is := before.facts.Settings, after.facts.Settings
	fsyncs := []string{"no", "everysec", "always"}
	switch {
	case before.info["aof_enabled"] != "1":
	case after.info["aof_enabled"] == "0":
		lost = append(lost, "without appendonly")
	case is["appendfsync"] != "" && slices.Index(fsyncs, is["appendfsync"]) < slices.Index(fsyncs, was["appendfsync"]):
		lost = append(lost, fmt.Sprintf("with appendfsync %s in place of %s", is["appendfsync"], was["appendfsync"]))
	}
	// With an AOF, a restart does not need the RDB file.
	if save, known := is["save"]; known && save == "" && was["save"] != "" && after.info["aof_enabled"] != "1" {
		lost = append(lost, "without save points")
	}
	return lost
}

// checkComeback fails if a node has come back with less than it had. loaded is the INFO from
// [Operator.watchLoad] for a node that was restarted as a master, and otherwise nil.
func (r *rollingRestart) checkComeback(ctx context.Context, node *cluster.Node, before standing, loaded cluster.Info) error {
	after, err := r.readStanding(ctx, node)
	switch lost := regressions(before, after); {
	case err != nil:
		return err
	case loaded != nil && lostKeys(before.info, loaded):
		return fmt.Errorf("%s has come back with %s, down from %s; see its log, and copy its data files before it overwrites them: the RDB file was saved just before the restart. To continue is to accept that loss",
			node, phrase.Count(loaded.Keys(), "key"), phrase.Count(before.info.Keys(), "key"))
	case before.info["aof_enabled"] == "0" && loaded["aof_enabled"] == "1" && loaded.Keys() > 0:
		return fmt.Errorf("%s had no AOF and has started with one, so it may have loaded old data in place of the RDB file that was saved just before the restart; "+
			"see its log, and copy that file before it is overwritten. For the other nodes, first turn appendonly on with 'rcm config set'", node)
	case lost != nil:
		return fmt.Errorf("%s has come back %s, and the other nodes may do the same; put that back there, and in the configuration of every node. "+
			"If the change is meant, first make it on the running nodes", node, phrase.List(lost))
	case !node.IsReplica():
		return nil
	}
	s, now, err := r.find(ctx, node.ID)
	if err != nil {
		return err
	}
	if d := replicas.Diverged(ctx, r.Client, s, []*cluster.Node{now}, r.settleTimeout())[node.ID]; d.Missing > 0 {
		return &replicas.DivergedError{Replica: node, Master: s.Node(now.MasterID), Divergence: d}
	}
	return nil
}
