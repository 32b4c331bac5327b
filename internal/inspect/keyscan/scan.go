// Package keyscan lists and ranks the keys of a cluster, at a pace that its clients do not
// notice. No command that it sends changes a key's idle time or frequency.
package keyscan

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Key is a key, and where it was found.
type Key struct {
	Name     string
	Database int
	Master   *cluster.Node
}

// Scan is one look at the keys. Use it once.
type Scan struct {
	Client   *cluster.Client
	Snapshot *cluster.Snapshot
	Filter   Filter
	// Warn is told what limits the result. Progress, if set, is told how many keys have
	// been found so far. Both are called concurrently.
	Warn     func(text string)
	Progress func(keys int64)

	found, strays atomic.Int64
	typeRefusals  atomic.Int64 // by masters

	mu         sync.Mutex
	redirected cluster.SlotSet
}

// List calls take with each page of keys, one call at a time, and stops at its first error.
// A page may be empty. As with SCAN, a key can come twice.
func (s *Scan) List(ctx context.Context, take func([]Key) error) (Gaps, error) {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	var turn sync.Mutex
	return s.run(ctx, func(master *cluster.Node) error {
		return s.pages(ctx, master, func(_ *pacedConn, keys []Key) error {
			turn.Lock()
			defer turn.Unlock()
			if ctx.Err() == nil {
				if err := take(keys); err != nil {
					stop(err)
				}
			}
			return context.Cause(ctx)
		})
	})
}

// masters returns the masters that can hold a matching key, reachable or not.
func (s *Scan) masters() []*cluster.Node {
	wanted := s.Filter.slots()
	return s.Snapshot.Filter(func(n *cluster.Node) bool { return n.IsMaster() && !heldBy(n).Intersect(wanted).IsZero() })
}

// heldBy returns the slots in which clients can reach a master's keys.
func heldBy(master *cluster.Node) cluster.SlotSet {
	if !master.Reachable() {
		return master.Slots
	}
	return master.Slots.Union(master.View.Open())
}

// ErrNoDatabase means that no master has the filter's database.
var ErrNoDatabase = errors.New("the cluster has no such database")

// run visits all masters at once, and then finds out what that can have missed. One
// master's failure does not stop the others.
func (s *Scan) run(ctx context.Context, visit func(*cluster.Node) error) (Gaps, error) {
	if err := s.Filter.checkModules(s.Snapshot); err != nil {
		return nil, err
	}
	masters := s.masters()
	// The gaps report this too, but only at the end, and a long scan is often interrupted.
	if silent := slices.DeleteFunc(slices.Clone(masters), (*cluster.Node).Reachable); len(silent) > 0 {
		s.Warn("going on without the keys of " + phrase.List(silent))
	}
	visits := cluster.AskAll(masters, func(master *cluster.Node) masterVisit {
		if !master.Reachable() {
			return masterVisit{master: master, err: master.Err}
		}
		before := keysReceived(ctx, s.Client.Conn(master))
		return masterVisit{master: master, err: visit(master), receivedBefore: before}
	})
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	if len(visits) > 0 && list.Every(visits, func(v masterVisit) bool { return compat.Is(v.err, compat.NoSuchDatabase) }) {
		return nil, ErrNoDatabase
	}
	gaps, err := s.verify(ctx, visits)
	if err != nil || len(gaps) > 0 {
		return gaps, err
	}
	if strays := s.strays.Load(); strays > 0 {
		s.Warn("left out " + phrase.Count(strays, "key") + " in slots that their masters do not own, which no client can reach; see 'rcm check --search-multiple-owners'")
	}
	switch refusals := s.typeRefusals.Load(); {
	case refusals > 0 && refusals == int64(len(masters)):
		return nil, &TypeError{s.Filter.Type, "is not a type that the masters have"}
	case s.found.Load() == 0 && compat.OriginOfType(s.Filter.Type) == compat.PerhapsModule:
		return nil, &TypeError{s.Filter.Type, "is neither a well-known type nor that of any matching key"}
	}
	return nil, nil
}
