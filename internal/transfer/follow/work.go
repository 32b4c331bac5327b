package follow

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rcm-cli/rcm/internal/server/backlog"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/internal/transfer"
	"github.com/rcm-cli/rcm/internal/transfer/copier"
)

// submitScan gives the copiers the keys of a scan, less those that are in the backlog. If the scan
// is cut short, a page that no copier has taken goes to abandon.
func (r *round) submitScan(ctx context.Context, scan transfer.Scan, action copier.Action, abandon func(*backlog.Batch)) error {
	return scan(ctx, func(ctx context.Context, keys []string) error {
		if len(keys) == 0 {
			return nil
		}
		r.scanned.Add(int64(len(keys)))
		batch := r.backlog.Claim(keys)
		err := r.pool.Submit(ctx, copier.Task{Keys: batch.Keys, Action: action, Done: func() { r.backlog.Done(batch) }})
		if err != nil {
			abandon(batch)
		}
		return err
	})
}

// keepTaken abandons a page of a copy. It stays in the backlog, which then never looks drained.
func keepTaken(*backlog.Batch) {}

func (r *round) copyChanged(ctx context.Context, c *copier.Copier, keys []string) error {
	r.copied.add(keys)
	return c.Copy(ctx, keys)
}

func (r *round) copyScanned(ctx context.Context, c *copier.Copier, keys []string) error {
	r.copied.add(keys)
	return c.CopyScanned(ctx, keys)
}

// noteCopies remembers the streams, and arranges the next copy of a key that is big or unsteady.
func (r *round) noteCopies(batch []copier.Item) {
	const bigKeyBytes = 128 << 10 // a key of this size is copied less often
	for i := range batch {
		it := &batch[i]
		if it.Outcome == copier.Gone {
			continue
		}
		if it.Stream {
			r.streams.add(it.Key, it.Cost())
		}
		if it.Outcome == copier.Unsteady && !r.backlog.Changed(it.Key) {
			r.retries.Add(1)
			r.add([]byte(it.Key))
		}
		if it.Bytes() >= bigKeyBytes || it.Outcome == copier.Unsteady {
			r.postpone(it)
		}
	}
}

func (r *round) postpone(it *copier.Item) {
	const neverRests, noticeable = 3, 50 * time.Millisecond
	interval, copies := r.backlog.Postpone(strings.Clone(it.Key), it.Cost())
	switch key := fmt.Sprintf("key %s (%s)", phrase.Key(it.Key), phrase.Bytes(it.Bytes())); {
	case copies < neverRests || interval < noticeable:
	case it.Outcome == copier.Unsteady:
		r.warnAbout(it.Key, fmt.Sprintf("%s has to be copied by type, which takes about %s, and changes meanwhile; it may not arrive before a cutover's pause", key, phrase.Duration(it.Cost())))
	default:
		r.warnAbout(it.Key, fmt.Sprintf("%s keeps changing, and each copy takes about %s; it is copied only every %s, and once more in a cutover's pause",
			key, phrase.Duration(it.Cost()), phrase.Duration(interval)))
	}
}

// drain waits until every change that has been reported so far is on the target, and no scan is
// due. Unless the backlog is rushed, that leaves out the postponed keys.
func (r *round) drain(ctx context.Context, age func(backlog.Stats) time.Duration) error {
	start := time.Now()
	return poll.Schedule{Interval: time.Millisecond, MaxInterval: 20 * time.Millisecond}.While(ctx, func() bool {
		if !r.scans.idle() { // the keys that a scan adds are newer than start, so start again after it
			start = time.Time{}
			return true
		}
		if start.IsZero() {
			start = time.Now()
		}
		waited := time.Since(start)
		return age(r.backlog.Stats()) > waited
	})
}

func allKeys(s backlog.Stats) time.Duration   { return s.Age }
func smallKeys(s backlog.Stats) time.Duration { return s.SmallAge }

// scanKind is a set of scans. They find the changes for which the source has named no key.
type scanKind = uint32

const (
	prune    scanKind = 1 << iota // deletes from the target what the source lacks
	copyAll                       // copies every key of the source
	scanning                      // is no scan, but means that one is under way
)

// scans holds the kinds that are due, and whether any is running.
type scans struct{ state atomic.Uint32 }

// want reports whether the scans were not due already.
func (s *scans) want(kinds scanKind) (isNew bool) { return s.state.Or(kinds)&kinds != kinds }

// next ends the running scans, and starts those that are due. Only one goroutine may call it.
func (s *scans) next() scanKind {
	if due := s.state.And(^scanning) &^ scanning; due == 0 {
		return 0
	}
	return s.state.Swap(scanning)
}

func (s *scans) idle() bool { return s.state.Load() == 0 }

// rescan asks for scans after a change that named no key. A scan under way may have missed it.
func (r *round) rescan(kinds scanKind, why string) {
	r.names.Add(1)
	if r.scans.want(kinds) {
		r.rescans.Add(1)
		r.warnOnce(why + ", so every key is looked at again")
		if err := r.giveUp(0, errors.New(why)); err != nil && !isPausing(r.pauses.Load()) {
			r.cancel(err)
		}
	}
}

func (r *round) reconcile(ctx context.Context) (err error) {
	for err == nil {
		if kinds := r.scans.next(); kinds == 0 {
			err = poll.Sleep(ctx, 5*time.Millisecond)
		} else {
			err = r.runScans(ctx, kinds)
		}
	}
	return err
}

func (r *round) runScans(ctx context.Context, kinds scanKind) error {
	// A copy that is under way may write an old value where the scan has passed.
	r.backlog.AddTaken()
	if kinds&prune != 0 { // first, while the target has fewest keys, and to free its memory
		if err := r.prune(ctx); err != nil {
			return err
		}
	}
	if kinds&copyAll == 0 {
		return nil
	}
	if err := r.mirror.CopyLibraries(ctx); err != nil {
		return err
	}
	r.scanned.Store(0)
	return r.submitScan(ctx, r.mirror.ScanSource, r.copyScanned, keepTaken)
}

// prune deletes from the target what the source lacks. It is repeated if the target was resharded
// meanwhile, since SCAN misses a key that moves. A scan of the source needs no such care, because
// the feed reports a key that moves there.
func (r *round) prune(ctx context.Context) error {
	// A master that has become a replica also reports a flush, and then nothing must be deleted.
	if err := r.whileSlow(ctx, func(ctx context.Context) error {
		_, err := r.mirror.From.Check(ctx)
		return err
	}); err != nil {
		return err
	}
	before, err := r.mirror.To.Placement(ctx)
	if err != nil {
		return err
	}
	if err := r.submitScan(ctx, r.mirror.ScanSurplus(r.requireCopied), r.copyChanged, keepTaken); err != nil {
		return err
	}
	after, err := r.mirror.To.Placement(ctx)
	if err != nil || after == before {
		return err
	}
	r.scans.want(prune)
	r.warnOnce("slots are moving in the cluster, so the search for keys that the source lacks is repeated until they have stopped")
	return poll.Sleep(ctx, 500*time.Millisecond)
}

const (
	maxStreamsBytes = maxBacklogBytes / 2
	streamSpacing   = 20 // the wait between two copies of all streams is this many times as long as such a copy
)

// streams are the keys that were streams when last copied. No feed reports a change to their
// consumer groups, so all are copied again after any command that could make one.
type streams struct {
	held atomic.Bool // while it is set, they are never due

	mu         sync.Mutex
	costs      map[string]time.Duration
	bytes      int
	incomplete bool // there are too many to remember

	cost      time.Duration // of copying them all
	lastCost  time.Duration // the same, when they were last taken
	lastTaken time.Time
}

func (s *streams) add(key string, cost time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	before, known := s.costs[key]
	if !known {
		if s.incomplete = s.bytes > maxStreamsBytes; s.incomplete {
			return
		}
		s.bytes += len(key) + backlog.KeyOverhead
	}
	s.costs[strings.Clone(key)], s.cost = cost, s.cost+cost-before
}

// due reports whether it is time to copy all streams again. The wait grows with their cost.
func (s *streams) due() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	wait := streamSpacing * s.cost
	if s.incomplete { // it takes a scan of all keys
		wait = 10 * time.Minute
	}
	return !s.held.Load() && time.Since(s.lastTaken) > wait
}

// take returns the streams and forgets them. Those that still exist come back as they are copied.
func (s *streams) take() (costs map[string]time.Duration, complete bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	costs, complete = s.costs, !s.incomplete
	s.lastCost, s.lastTaken = s.cost, time.Now()
	s.costs, s.bytes, s.cost, s.incomplete = map[string]time.Duration{}, 0, 0, false
	return costs, complete
}

// expectedCost is what the streams add to a pause: nothing, unless their groups are in use.
func (s *streams) expectedCost() time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	if cost := max(s.cost, s.lastCost); time.Since(s.lastTaken) < 10*time.Second+2*streamSpacing*cost {
		return cost
	}
	return 0
}

// scan returns the scan that yields every stream, or nil if there is none.
func (s *streams) scan(all transfer.Scan) transfer.Scan {
	s.mu.Lock()
	defer s.mu.Unlock()
	keys := slices.Collect(maps.Keys(s.costs))
	switch {
	case s.incomplete:
		return all
	case len(keys) == 0:
		return nil
	}
	return func(ctx context.Context, take transfer.Take) error { return take(ctx, keys) }
}

func (r *round) refreshStreams() {
	r.backlog.AddTaken() // one that is being copied for the first time is not remembered yet
	keys, complete := r.streams.take()
	if !complete {
		r.rescan(copyAll, "consumer groups have changed, and there are too many streams to remember")
		return
	}
	for key := range keys {
		r.add([]byte(key))
	}
}
