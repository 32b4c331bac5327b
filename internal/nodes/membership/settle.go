package membership

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// maxRelinkWait lets members restore the links that a MEET has dropped; without them, the next
// failover would miss votes. A link that stays down was broken before, and does not fail the wait.
const maxRelinkWait = time.Second

// awaitGoal waits until the nodes show a goal, and speeds that up with MEETs.
func (o Operator) awaitGoal(ctx context.Context, g goal) error {
	start := time.Now()
	deadline := start.Add(o.settleTimeout())
	meets, lastUnmet := meetScheduler{}, start
	return poll.Schedule{Interval: pollInterval, MaxInterval: time.Second, Gentle: true}.Retry(ctx, func(time.Duration) (bool, error) {
		readings := o.read(ctx, g)
		if ctx.Err() != nil {
			return false, context.Cause(ctx)
		}
		gaps := g.gaps(readings)
		now := time.Now()
		if len(gaps) > 0 && firstCause(gaps) < relinking {
			lastUnmet = now
		} else if len(gaps) == 0 || now.Sub(lastUnmet) > maxRelinkWait || now.After(deadline) {
			return false, nil
		}
		o.report(waitingOf(readings, gaps))

		if firstCause(gaps) >= replicationDown && slices.ContainsFunc(gaps, func(g gap) bool { return g.kind == syncing }) {
			deadline = start.Add(min(now.Sub(start)+o.settleTimeout(), o.syncTimeout()))
		}
		if now.After(deadline) {
			return false, &UnsettledError{After: now.Sub(start).Round(time.Second), Reasons: explain(gaps)}
		}
		o.sendMeets(ctx, meets.choose(gaps, now))
		for _, r := range readings {
			o.skipDemotedMaster(ctx, r)
		}
		return true, nil
	})
}

func (o Operator) read(ctx context.Context, g goal) []*reading {
	var readings []*reading
	for _, r := range g.roles {
		readings = append(readings, &reading{role: r})
	}
	for _, node := range g.observers {
		readings = append(readings, &reading{role: role{node: node}, observer: true})
	}
	return cluster.AskAll(readings, func(r *reading) *reading {
		conn := o.Client.Conn(r.node)
		replies := conn.Pipeline(ctx, cluster.Command{"CLUSTER", "NODES"}, cluster.Command{"CLUSTER", "INFO"})
		var view *cluster.View
		if r.err = replies.Err(); r.err == nil {
			view, r.err = cluster.ParseView(replies[0].Text())
		}
		if r.err == nil {
			r.take(view)
			r.serving = strings.Contains(replies[1].Text(), "cluster_state:ok")
			r.replication, r.err = conn.Info(ctx, "replication")
		}
		return r
	})
}

// sendMeets sends the MEETs. A failure shows in the next reading, and ends the
// wait only if gossip does not make up for it.
func (o Operator) sendMeets(ctx context.Context, meets map[*cluster.Node][]cluster.Command) {
	cluster.AskAll(slices.Collect(maps.Keys(meets)), func(n *cluster.Node) cluster.Replies {
		return o.Client.Conn(n).Pipeline(ctx, meets[n]...)
	})
}
