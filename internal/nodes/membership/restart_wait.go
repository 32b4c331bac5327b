package membership

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/replicas"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// awaitReady returns a node once it is back under its ID, has synced, and is flagged by no peer.
// Given the snapshot from before its restart, it also requires a new run ID of that node alone.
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
		if r.report(Waiting{Nodes: 1, For: old.String()}); progresses {
			deadline = start.Add(min(time.Since(start)+r.settleTimeout(), r.syncTimeout()))
		}
		return time.Now().Before(deadline), fmt.Errorf("after %v, %w", time.Since(start).Round(time.Second), unready)
	})
	if err != nil {
		return nil, err
	}
	master := s.Node(node.MasterID)
	g := goalIn(s, role{node: node, master: master})
	g.serving = true
	if err := r.awaitGoal(ctx, g); err != nil || master == nil {
		return node, err
	}
	quiet := func(string) {}
	return node, replicas.NewWatch(ctx, r.Client, s, master, replicas.Notes{Waiting: quiet, Skipped: quiet}).CatchUp(ctx)
}

// checkIdentities fails if the node has come back as another, or if the command has hit another.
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

// notReady says what a node lacks, and whether it is on its way there.
func notReady(s *cluster.Snapshot, node *cluster.Node, before *cluster.Snapshot) (progresses bool, err error) {
	master := s.Node(node.MasterID)
	switch state := nodestate.Of(node); {
	case state.Unusable():
		return state == nodestate.Loading, &nodestate.UnusableError{Node: node}
	case state == nodestate.Down:
		return false, fmt.Errorf("%s %s; see its log", node, nodestate.Describe(node))
	case before != nil && node.Info["run_id"] == before.Node(node.ID).Info["run_id"]:
		return false, fmt.Errorf("%s has not restarted, though the command has succeeded", node)
	case node.IsReplica() && node.Info["master_link_status"] != "up":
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
