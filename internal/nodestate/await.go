package nodestate

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/pause"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// DefaultPatience is the default of [Wait.Patience].
const DefaultPatience = time.Minute

// Wait waits for nodes that are loading or busy.
type Wait struct {
	// Needs picks the nodes that a command depends on. The default is all of them.
	Needs    func(*cluster.Snapshot, *cluster.Node) bool
	Patience time.Duration
	// Note, if set, is told once of each thing that is waited for.
	Note func(text string)
}

// Observe returns a snapshot in which no needed node is loading or busy, or else
// the last one when the patience ends. It starts from a recent one, which may be nil.
func (w Wait) Observe(ctx context.Context, client *cluster.Client, s *cluster.Snapshot) (*cluster.Snapshot, error) {
	patience, noted := cmp.Or(w.Patience, DefaultPatience), map[string]bool{}
	for start := time.Now(); ; s = nil {
		var err error
		if s == nil {
			s, err = client.Observe(ctx)
		}
		cause := w.passingCause(s, err)
		if cause == "" || time.Since(start) > patience {
			return s, err
		}
		if !noted[cause] && w.Note != nil {
			noted[cause] = true
			w.Note(fmt.Sprintf("Waiting for up to %v: %s.", patience, cause))
		}
		if err := pause.For(ctx, min(20*time.Millisecond+time.Since(start)/10, time.Second)); err != nil {
			return nil, err
		}
	}
}

// passingCause returns "" if there is nothing to wait for.
func (w Wait) passingCause(s *cluster.Snapshot, err error) string {
	if err != nil {
		if state := OfError(err); state.Passing() {
			return "the entry node " + state.String()
		}
		return ""
	}
	if nodes := w.unusable(s); len(nodes) > 0 && Of(nodes[0]).Passing() {
		return fmt.Sprint(nodes[0], " ", Of(nodes[0]))
	}
	return ""
}

// unusable returns first the nodes for which waiting does not help.
func (w Wait) unusable(s *cluster.Snapshot) []*cluster.Node {
	nodes := s.Filter(func(n *cluster.Node) bool {
		return Of(n).Unusable() && !MayBeGone(n) && (w.Needs == nil || w.Needs(s, n))
	})
	slices.SortStableFunc(nodes, func(a, b *cluster.Node) int { return cmp.Compare(Of(b), Of(a)) })
	return nodes
}

// Require returns an [*UnusableError] if a needed node is alive and not ready.
func (w Wait) Require(s *cluster.Snapshot) error {
	if nodes := w.unusable(s); len(nodes) > 0 {
		return &UnusableError{nodes[0]}
	}
	return nil
}
