// Package keyscan lists, measures and deletes the keys of a cluster, at a pace that its clients do
// not notice. No command that it sends changes a key's idle time or frequency.
//
//   - scan.go visits every master, and again those with slots that a move or a failover has put in doubt
//   - gaps.go finds those slots, filter.go chooses the keys, and pages.go reads them
//   - rank.go, hottest.go, sample.go with prefix.go, and delete.go are the jobs
package keyscan

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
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
	Options
	// Warn is told what limits the result, and Note what is waited for. Progress may be nil. Calls are concurrent.
	Warn, Note func(text string)
	Progress   func(Progress)

	wanted               cluster.SlotSet // in this pass
	limiter              *poll.Limiter
	strays, typeRefusals atomic.Int64
	noted                sync.Map

	mu       sync.Mutex
	moved    cluster.SlotSet // during this pass
	progress Progress
	found    [cluster.SlotCount]int64
}

// Options say how fast a scan goes, and how patient it is.
type Options struct {
	Rate    int           // in chosen keys a second; 0 for no limit
	Timeout time.Duration // how long to wait for a move or a failover to end
	// Unpaced is for a caller whose own work with the keys sets the pace.
	Unpaced bool
}

// Progress counts keys: those that the filter has chosen, and roughly how many of all have been passed.
type Progress struct{ Found, Passed, All int64 }

// Found returns the number of keys that the filter has chosen. Those of a slot that was scanned twice count once.
func (s *Scan) Found() int64 { return s.progress.Found }

// List calls take with each page of keys, one call at a time, and stops at its first error.
// A page may be empty. A key can come twice, as with SCAN, and often does if its slot moves.
func (s *Scan) List(ctx context.Context, take func([]Key) error) (Gaps, error) {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	var turn sync.Mutex
	return s.run(ctx, func(cluster.SlotSet) {}, func(master *cluster.Node) error {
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

func (s *Scan) masters(slots cluster.SlotSet) []*cluster.Node {
	return s.Snapshot.Filter(func(n *cluster.Node) bool { return n.IsMaster() && !heldBy(n).Intersect(slots).IsZero() })
}

// heldBy returns the slots in which clients can reach a master's keys.
func heldBy(master *cluster.Node) cluster.SlotSet {
	if !master.Reachable() {
		return master.Slots
	}
	return master.Slots.Union(master.View.Open())
}

// run makes passes until no slot is in doubt, or their number has not fallen within the timeout. Before
// each further pass, forget must drop what was learnt about its slots. If forget is nil, there is one pass.
func (s *Scan) run(ctx context.Context, forget func(cluster.SlotSet), visit func(*cluster.Node) error) (Gaps, error) {
	if err := s.Filter.checkModules(s.Snapshot); err != nil {
		return nil, err
	}
	s.wanted, s.limiter = s.Filter.slots(), poll.NewLimiter(int64(s.Rate))
	gaps, lasting, err := s.pass(ctx, visit)
	if strays := s.strays.Load(); err == nil && len(gaps) == 0 && strays > 0 {
		s.Warn("left out " + phrase.Count(strays, "key") + " in slots that their masters do not own, which no client can reach; see 'rcm check --search-multiple-owners'")
	}
	for deadline := time.Now().Add(s.Timeout); len(gaps) > 0 && forget != nil && !lasting; {
		doubted := gaps.Slots()
		if ready, err := s.awaitSettled(ctx, doubted, deadline); !ready {
			return gaps, err
		}
		s.note("Scanning " + phrase.Count(doubted.Len(), "slot") + " again, since the cluster has changed.")
		s.wanted = doubted
		forget(doubted)
		if gaps, lasting, err = s.pass(ctx, visit); !gaps.Slots().Equal(doubted) {
			deadline = time.Now().Add(s.Timeout)
		}
	}
	if err == nil && len(gaps) == 0 && s.Found() == 0 && compat.OriginOfType(s.Filter.Type) == compat.PerhapsModule {
		err = &TypeError{s.Filter.Type, "is neither a well-known type nor that of any matching key"}
	}
	return gaps, err
}

// pass visits all masters at once, even if some fail, and then finds out what that can have missed.
// lasting means that a master has failed in a way that another pass would meet too.
func (s *Scan) pass(ctx context.Context, visit func(*cluster.Node) error) (gaps Gaps, lasting bool, err error) {
	masters := s.masters(s.wanted)
	// The gaps report this too, but only at the end, and a long scan is often interrupted.
	if silent := slices.DeleteFunc(slices.Clone(masters), (*cluster.Node).Reachable); len(silent) > 0 {
		s.Warn("going on without the keys of " + phrase.List(silent) + " for now")
	}
	s.begin(masters)
	visits := cluster.AskAll(masters, func(master *cluster.Node) masterVisit {
		if !master.Reachable() {
			return masterVisit{master, master.Err}
		}
		watching, stop := context.WithCancel(ctx)
		var watcher sync.WaitGroup
		watcher.Go(func() { s.watch(watching, master) })
		defer watcher.Wait()
		defer stop()
		return masterVisit{master, visit(master)}
	})
	after, err := s.Client.Observe(ctx)
	switch refusals := s.typeRefusals.Swap(0); {
	case ctx.Err() != nil:
		return nil, true, context.Cause(ctx)
	case len(visits) > 0 && list.Every(visits, func(v masterVisit) bool { return compat.Is(v.err, compat.NoSuchDatabase) }):
		return nil, true, ErrNoDatabase
	case refusals > 0 && refusals == int64(len(masters)):
		return nil, true, &TypeError{s.Filter.Type, "is not a type that the masters have"}
	case err != nil:
		return Gaps{{s.wanted, fmt.Sprintf("no node answered after the scan (%v)", err)}}, true, nil
	}
	lasting = slices.ContainsFunc(visits, func(v masterVisit) bool { return v.err != nil && !mayPass(v.err) })
	return findGaps(s.wanted, visits, s.moved, s.Snapshot, after), lasting, nil
}

func mayPass(err error) bool {
	return cluster.Transient(err) || errors.As(err, new(replicaError)) || compat.Begins(err, compat.ReadOnly)
}

// note says each thing once.
func (s *Scan) note(text string) {
	if _, said := s.noted.LoadOrStore(text, true); !said {
		s.Note(text)
	}
}

// begin resets what a pass counts.
func (s *Scan) begin(masters []*cluster.Node) {
	for slot := range s.wanted.All() {
		s.progress.Found, s.found[slot] = s.progress.Found-s.found[slot], 0
	}
	s.moved, s.progress.Passed, s.progress.All = cluster.SlotSet{}, 0, list.Sum(masters, s.keysOn)
}

func (s *Scan) keysOn(master *cluster.Node) int64 {
	if s.Filter.Database != nil {
		return master.Info.KeysIn(*s.Filter.Database)
	}
	return master.Info.Keys()
}

func (s *Scan) count(found []Key, passed int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, key := range found {
		s.found[cluster.KeySlot(key.Name)]++
	}
	s.progress.Found += int64(len(found))
	if s.progress.Passed += passed; s.Progress != nil {
		s.Progress(s.progress)
	}
}

// awaitSettled takes a snapshot in which each of the slots has one master, which holds all its keys.
func (s *Scan) awaitSettled(ctx context.Context, slots cluster.SlotSet, deadline time.Time) (ready bool, err error) {
	if err := poll.Sleep(ctx, 100*time.Millisecond); err != nil || time.Now().After(deadline) { // a refusal may come again at once
		return false, err
	}
	err = poll.Schedule{Interval: 50 * time.Millisecond, MaxInterval: time.Second, Gentle: true}.While(ctx, func() bool {
		cause, hopeless := "no node answers", false
		if snapshot, err := s.Client.Observe(ctx); err == nil {
			cause, hopeless = awaited(snapshot, slots)
			s.Snapshot = snapshot
		}
		if ready = cause == ""; ready || hopeless {
			return false
		}
		s.note(fmt.Sprintf("Waiting for up to %v: %s.", s.Timeout, cause))
		return time.Now().Before(deadline)
	})
	return ready, err
}
