package follow

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/support/poll"
)

// scanKind is a set of the two scans that make up for changes without a name.
type scanKind uint8

const (
	prune   scanKind = 1 << iota // deletes from the target what the source lacks
	copyAll                      // copies every key of the source
)

// scans are those that are due or under way.
type scans struct {
	mu      sync.Mutex
	due     scanKind
	running bool
}

// want reports whether the scans were not due already.
func (s *scans) want(kinds scanKind) (isNew bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	isNew, s.due = s.due&kinds != kinds, s.due|kinds
	return isNew
}

// next ends the running scans, and starts those that are due.
func (s *scans) next() (kinds scanKind) {
	s.mu.Lock()
	defer s.mu.Unlock()
	kinds, s.due, s.running = s.due, 0, s.due != 0
	return kinds
}

func (s *scans) idle() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.due == 0 && !s.running
}

// rescan is for a change that came with no name. A scan that is under way may have missed it.
func (r *round) rescan(kinds scanKind, why string) {
	r.names.Add(1)
	if r.scans.want(kinds) {
		r.rescans.Add(1)
		r.warnOnce(why + ", so every key is looked at again")
		if err := r.giveUp(0, errors.New(why)); err != nil && r.pauses.Load()%2 == 0 {
			r.cancel(err)
		}
	}
}

// reconcile runs the scans whenever they are due.
func (r *round) reconcile(ctx context.Context) error {
	for {
		var err error
		if kinds := r.scans.next(); kinds == 0 {
			err = poll.Sleep(ctx, 5*time.Millisecond)
		} else {
			err = r.runScans(ctx, kinds)
		}
		if err != nil {
			return err
		}
	}
}

func (r *round) runScans(ctx context.Context, kinds scanKind) error {
	// A copy that is under way may write an old value where the scan has passed.
	r.backlog.AddTaken()
	if kinds&prune != 0 { // first, while there is least to scan and to make room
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
	return r.scanInto(ctx, r.mirror.ScanSource, copyScanned)
}

// prune asks for itself again if the target was resharded meanwhile, since SCAN misses a key
// that moves. On the source, a key that moves is reported.
func (r *round) prune(ctx context.Context) error {
	// The flush may be that of a master which has become a replica.
	if err := r.whileSlow(ctx, func() error {
		_, err := r.mirror.From.Check(ctx)
		return err
	}); err != nil {
		return err
	}
	before, err := r.mirror.To.Placement(ctx)
	if err != nil {
		return err
	}
	if err := r.scanInto(ctx, r.mirror.ScanToDelete, copyChanged); err != nil {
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
