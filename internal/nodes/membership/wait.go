package membership

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// role is a node's part in a goal: to become a master or the replica of one, or to observe.
type role struct {
	node   *cluster.Node
	master *cluster.Node // nil for a master
	// observer marks a node that keeps its role, and only has to learn the others'. If it stops
	// answering, it is not waited for.
	observer bool
	// joining marks a node that may not know the others yet, and must learn them all.
	joining bool
	// linkOptional accepts a replica whose link to its master is down.
	linkOptional bool
	// verdict is needed only if rcm is to send the node CLUSTER REPLICATE.
	verdict gate.Verdict
}

func roleOf(f gate.Following, joining bool) role {
	return role{node: f.Node, master: f.Master, joining: joining, linkOptional: f.LockedOut, verdict: f.Verdict}
}

// goal is a state of the cluster to wait for: the nodes have their roles, and every node knows it.
type goal struct {
	roles []role
	// serving requires every node to report cluster_state:ok.
	serving bool
}

// withObservers adds to the roles of some nodes of a running cluster those of the others, which observe.
func withObservers(s *cluster.Snapshot, roles ...role) []role {
	others := answering(s.Nodes, func(n *cluster.Node) bool {
		return !slices.ContainsFunc(roles, func(r role) bool { return r.node.ID == n.ID })
	})
	return slices.Concat(roles, list.Map(others, func(n *cluster.Node) role { return role{node: n, observer: true} }))
}

// maxRelinkWait is how long members get to restore the links that a MEET has dropped. Without them, the
// next failover would miss votes. A link that stays down was broken before, and does not fail the wait.
const maxRelinkWait = time.Second

// awaitGoal waits until the nodes show a goal, and speeds that up with MEETs.
func (o Operator) awaitGoal(ctx context.Context, g goal) error {
	start := time.Now()
	deadline := start.Add(o.settleTimeout())
	meets, lastUnmet := meetScheduler{}, start
	return poll.Schedule{Interval: pollInterval, MaxInterval: time.Second, Gentle: true}.Retry(ctx, func(time.Duration) (bool, error) {
		readings := cluster.AskAll(g.roles, func(r role) *reading { return o.read(ctx, r) })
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
			deadline = o.syncDeadline(start)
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

func (o Operator) read(ctx context.Context, role role) *reading {
	r, conn := &reading{role: role}, o.Client.Conn(role.node)
	replies := conn.Pipeline(ctx, cluster.Command{"CLUSTER", "NODES"}, cluster.Command{"CLUSTER", "INFO"})
	view, malformed := cluster.ParseView(replies[0].Text())
	if r.err = cmp.Or(replies.Err(), malformed); r.err == nil {
		r.take(view)
		r.serving = strings.Contains(replies[1].Text(), "cluster_state:ok")
		r.replication, r.err = conn.Info(ctx, "replication")
	}
	return r
}

// UnsettledError means that a change was made, but that the nodes did not all
// show it in time.
type UnsettledError struct {
	After   time.Duration
	Reasons []string
}

func (e *UnsettledError) Error() string { return e.Text().String() }

// Text implements [advice.Texter].
func (e *UnsettledError) Text() advice.Text {
	return advice.List(fmt.Sprintf("the nodes have not settled after %v:", e.After), e.Reasons)
}

func firstCause(gaps []gap) gapKind {
	return slices.MinFunc(gaps, func(a, b gap) int { return cmp.Compare(a.kind, b.kind) }).kind
}

func waitingOf(readings []*reading, gaps []gap) Waiting {
	late := map[*reading]bool{}
	for _, g := range gaps {
		late[g.node] = true
	}
	subject := "the nodes to agree"
	switch firstCause(gaps) {
	case replicationDown, syncing:
		subject = "replicas to sync"
	case notServing:
		subject = "the nodes to serve"
	}
	return Waiting{Ready: len(readings) - len(late), Nodes: len(readings), For: subject}
}

// explain describes only the gaps of the earliest [gapKind], since the others may be their effects.
func explain(gaps []gap) []string {
	const shown = 8
	kind := firstCause(gaps)
	// One closed bus port leaves every other node without a link, so gaps are grouped by their peer.
	var subjects []*reading
	viewers := map[*reading][]*cluster.Node{}
	for _, g := range gaps {
		if subject := cmp.Or(g.peer, g.node); g.kind == kind {
			if viewers[subject] == nil {
				subjects = append(subjects, subject)
			}
			viewers[subject] = append(viewers[subject], g.node.node)
		}
	}
	slices.SortStableFunc(subjects, func(a, b *reading) int { return cmp.Compare(len(viewers[b]), len(viewers[a])) })

	reasons := list.Map(subjects[:min(len(subjects), shown)], func(r *reading) string { return describe(kind, r, viewers[r]) })
	if len(subjects) > shown {
		reasons = append(reasons, fmt.Sprintf("and likewise for %d more", len(subjects)-shown))
	}
	if kind == noLink || kind == inHandshake {
		reasons = append(reasons, busAdvice)
	}
	return reasons
}

const busAdvice = "every node must reach the bus port of every other; check firewalls, bind, cluster-announce-* and tls-cluster"

func describe(kind gapKind, r *reading, viewers []*cluster.Node) string {
	switch kind {
	case noView:
		return r.err.Error()
	case wrongRole:
		if r.master == nil {
			return fmt.Sprintf("%s is not a master", r.node)
		}
		return fmt.Sprintf("%s does not replicate %s; with cluster-allow-replica-migration, replicas move by themselves to a master that has none", r.node, r.master)
	case noLink, relinking:
		return cannotSee(viewers, r.node)
	case staleView:
		return fmt.Sprintf("the role or slots of %s have not reached %s", r.node, phrase.List(viewers))
	case replicationDown:
		return fmt.Sprintf("%s has no link to its master %s; see its log, and check masterauth and tls-replication", r.node, r.master)
	case syncing:
		return fmt.Sprintf("%s is still copying or loading data", r.node)
	case notServing:
		return fmt.Sprintf("%s reports cluster_state:fail", r.node)
	case inHandshake:
	}
	return fmt.Sprintf("%s has an unanswered handshake with bus port %s", r.node, phrase.List(r.handshakes))
}

func cannotSee(viewers []*cluster.Node, peer *cluster.Node) string {
	return fmt.Sprintf("%s cannot see %s, whose bus port is %d", phrase.List(viewers), peer, peer.BusPort)
}
