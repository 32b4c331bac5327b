package membership

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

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

// explain describes the gaps of the first kind, since later kinds may be only its effects.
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

	var reasons []string
	for _, subject := range subjects[:min(len(subjects), shown)] {
		reasons = append(reasons, describe(kind, subject, viewers[subject]))
	}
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
