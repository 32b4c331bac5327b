package nodestate

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Wait waits for nodes that are loading or busy.
type Wait struct {
	// Needs picks the nodes that a command depends on. The default is all of them.
	Needs   func(*cluster.Snapshot, *cluster.Node) bool
	MaxWait time.Duration // a minute by default
	// Note, if set, is called once for each reason to wait.
	Note func(text string)
}

// Observe returns a snapshot in which no needed node is loading or busy, or the last snapshot
// when the time is up. If recent is not nil, it stands in for the first observation.
func (w Wait) Observe(ctx context.Context, client *cluster.Client, recent *cluster.Snapshot) (s *cluster.Snapshot, err error) {
	if waitErr := w.While(ctx, func() string {
		if s, recent = recent, nil; s == nil {
			s, err = client.Observe(ctx)
		}
		return w.Cause(s, err)
	}); waitErr != nil {
		return nil, waitErr
	}
	return s, err
}

// While calls look until it returns no reason to wait, or the time is up.
func (w Wait) While(ctx context.Context, look func() (cause string)) error {
	maxWait, noted := cmp.Or(w.MaxWait, time.Minute), map[string]bool{}
	return poll.Schedule{Interval: 20 * time.Millisecond, MaxInterval: time.Second, Gentle: true}.Retry(ctx, func(waited time.Duration) (bool, error) {
		cause := look()
		if cause != "" && !noted[cause] && w.Note != nil {
			noted[cause] = true
			w.Note(fmt.Sprintf("Waiting for up to %v: %s.", maxWait, cause))
		}
		return cause != "" && waited < maxWait, nil
	})
}

// Cause says which node is loading or busy, given the outcome of an observation. It
// returns "" if there is nothing to wait for.
func (w Wait) Cause(s *cluster.Snapshot, err error) string {
	if err != nil {
		if state := OfError(err); state.Transient() {
			return "the entry node " + state.String()
		}
		return ""
	}
	if nodes := w.unusable(s); len(nodes) > 0 && Of(nodes[0]).Transient() {
		return fmt.Sprint(nodes[0], " ", Of(nodes[0]))
	}
	return ""
}

// unusable returns the needed nodes that are alive and not ready. Those for which waiting does not help come first.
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
