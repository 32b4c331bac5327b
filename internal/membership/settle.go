package membership

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/pause"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// relinkPatience lets members mend the links that a MEET has dropped, without
// which the next failover would miss votes. A link that stays down is a fault
// that was there before, and no obstacle.
const relinkPatience = time.Second

// settle waits until the nodes show a goal, and speeds that up with introductions.
func (o Operator) settle(ctx context.Context, g goal) error {
	start := time.Now()
	deadline := start.Add(o.settleTimeout())
	host := newIntroducer()
	for lastShort := start; ; {
		began := time.Now()
		readings := o.read(ctx, g)
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		gaps := g.gaps(readings)
		now := time.Now()
		if len(gaps) > 0 && firstCause(gaps) < relinking {
			lastShort = now
		} else if len(gaps) == 0 || now.Sub(lastShort) > relinkPatience || now.After(deadline) {
			return nil
		}
		o.report(waitingOf(readings, gaps))

		if firstCause(gaps) >= unlinked && slices.ContainsFunc(gaps, func(g gap) bool { return g.kind == syncing }) {
			deadline = earlier(now.Add(o.settleTimeout()), start.Add(o.syncTimeout()))
		}
		if now.After(deadline) {
			return &UnsettledError{After: now.Sub(start).Round(time.Second), Reasons: explain(gaps)}
		}
		o.introduce(ctx, host.choose(gaps, now))
		for _, r := range readings {
			if r.isLeftBehind() { // a failure shows in the next reading
				o.Client.Conn(r.node).Do(ctx, "CLUSTER", "REPLICATE", string(r.master.ID))
			}
		}
		// Busy servers, and long waits, get fewer questions.
		if err := pause.For(ctx, min(max(pollInterval, time.Since(began), time.Since(start)/50), time.Second)); err != nil {
			return err
		}
	}
}

func earlier(a, b time.Time) time.Time {
	if a.Before(b) {
		return a
	}
	return b
}

func (o Operator) read(ctx context.Context, g goal) []*reading {
	var readings []*reading
	for _, r := range g.roles {
		readings = append(readings, &reading{role: r})
	}
	for _, node := range g.witnesses {
		readings = append(readings, &reading{role: role{node: node}, witness: true})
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

// introduce sends the MEETs. A failure shows in the next reading, and ends the
// wait only if gossip does not make up for it.
func (o Operator) introduce(ctx context.Context, meets map[*cluster.Node][]cluster.Command) {
	cluster.AskAll(slices.Collect(maps.Keys(meets)), func(n *cluster.Node) cluster.Replies {
		return o.Client.Conn(n).Pipeline(ctx, meets[n]...)
	})
}
