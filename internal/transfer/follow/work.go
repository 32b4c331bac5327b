package follow

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/server/backlog"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/internal/transfer"
)

const (
	batchKeys = 1000
	// Changes gather for this long, so that a busy source gets pipelines and not single commands.
	gatherFor = 3 * time.Millisecond
	// A key of this size is copied less often.
	bigKeyBytes = 128 << 10
)

type purpose int

const (
	copyChanged purpose = iota
	copyScanned
	verifyKeys
)

type task struct {
	batch *backlog.Batch
	purpose
}

// dispatch hands the backlog to the workers, who take it in turn with the pages of scans.
func (r *round) dispatch(ctx context.Context) error {
	for {
		batch := r.backlog.Take(batchKeys)
		if batch != nil {
			if err := r.submit(ctx, task{batch: batch}); err != nil {
				return err
			}
		}
		if batch == nil || !batch.More {
			if err := poll.Sleep(ctx, gatherFor); err != nil {
				return err
			}
		}
	}
}

func (r *round) submit(ctx context.Context, t task) error {
	select {
	case r.tasks <- t:
		return nil
	case <-ctx.Done():
		if t.purpose == verifyKeys { // a batch that was not copied must never look drained
			r.backlog.Done(t.batch)
		}
		return context.Cause(ctx)
	}
}

// scanInto gives the workers the keys of a scan.
func (r *round) scanInto(ctx context.Context, scan transfer.Scan, purpose purpose) error {
	return scan(ctx, func(ctx context.Context, keys []string) error {
		if len(keys) == 0 {
			return nil
		}
		r.scanned.Add(int64(len(keys)))
		return r.submit(ctx, task{r.backlog.Claim(keys), purpose})
	})
}

func (r *round) work(ctx context.Context) error {
	copier := r.mirror.NewCopier(ctx)
	defer copier.Close()
	for {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case t := <-r.tasks:
			if err := r.do(ctx, copier, t); err != nil {
				return err
			}
			r.backlog.Done(t.batch)
		}
	}
}

func (r *round) do(ctx context.Context, copier *transfer.Copier, t task) error {
	switch t.purpose {
	case verifyKeys:
		return r.verifyKeys(ctx, copier, t.batch.Keys)
	case copyScanned:
		return copier.CopyScanned(ctx, t.batch.Keys, r.noteCopy)
	case copyChanged:
	}
	return copier.Copy(ctx, t.batch.Keys, r.noteCopy)
}

func (r *round) noteCopy(c transfer.Copied) {
	if c.Stream {
		r.streams.add(c.Key, c.Cost)
	}
	if c.Unsteady && !r.backlog.Changed(c.Key) {
		r.retries.Add(1)
		r.add([]byte(c.Key))
	}
	if c.Bytes >= bigKeyBytes || c.Unsteady {
		r.postpone(c)
	}
}

func (r *round) postpone(c transfer.Copied) {
	const neverRests, noticeable = 3, 50 * time.Millisecond
	interval, copies := r.backlog.Postpone(strings.Clone(c.Key), c.Cost)
	switch key := fmt.Sprintf("key %s (%s)", phrase.Key(c.Key), phrase.Bytes(c.Bytes)); {
	case copies < neverRests || interval < noticeable:
	case c.Unsteady:
		r.warnAbout(c.Key, fmt.Sprintf("%s has to be copied by type, which takes about %s, and changes meanwhile; it may not arrive before a cutover's pause", key, phrase.Duration(c.Cost)))
	default:
		r.warnAbout(c.Key, fmt.Sprintf("%s keeps changing, and each copy takes about %s; it is copied only every %s, and once more in a cutover's pause",
			key, phrase.Duration(c.Cost), phrase.Duration(interval)))
	}
}

// drain waits until every change that has been reported so far is on the target, and no scan is
// due. Unless the backlog is rushed, that leaves out the postponed keys.
func (r *round) drain(ctx context.Context, age func(backlog.Stats) time.Duration) error {
	start := time.Now()
	return poll.Schedule{Interval: time.Millisecond, MaxInterval: 20 * time.Millisecond}.While(ctx, func() bool {
		if !r.scans.idle() { // what it finds is younger than start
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
