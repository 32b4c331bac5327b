package backup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/rdb"
	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// round fetches one snapshot from each master into a directory.
type round struct {
	*Plan
	timing
	client   *cluster.Client
	timeout  time.Duration
	staging  string
	received io.Writer
	spread   time.Duration // between the first fork and the last
}

// run fetches all snapshots at once, since one that had to queue would be late. It checks for a
// change of the cluster after the last fork, as later ones do not matter. It leaves the delays
// that it has measured in r.
func (r *round) run(ctx context.Context) ([]File, error) {
	files, times := make([]File, len(r.Masters)), make([]time.Time, len(r.Masters))
	forked := make(chan struct{}, len(r.Masters))
	group, fetching := errgroup.WithContext(ctx)
	for i, start := range r.starts(time.Now()) {
		group.Go(func() (err error) {
			if err := poll.Sleep(fetching, time.Until(start)); err != nil {
				return err
			}
			files[i], err = r.save(fetching, r.Masters[i], func(asked, taken time.Time) {
				times[i], r.delays[i] = taken, taken.Sub(asked).Round(time.Second)
				forked <- struct{}{}
			})
			files[i].Taken = times[i].UTC().Truncate(time.Millisecond)
			return err
		})
	}
	group.Go(func() error {
		for range r.Masters {
			select {
			case <-forked:
			case <-fetching.Done():
				return nil
			}
		}
		r.spread = slices.MaxFunc(times, time.Time.Compare).Sub(slices.MinFunc(times, time.Time.Compare))
		if r.guessed && r.spread > MaxSpread {
			return errApart
		}
		return r.requireUnchanged(fetching)
	})
	return files, cmp.Or(group.Wait(), context.Cause(ctx))
}

// save calls forked once, as soon as the snapshot is known to be newer than the plan.
//
// A master that is saving to disk for another client may answer SYNC with that older snapshot. If
// so, or if INFO is denied and nobody knows, it is asked again: the next one begins after this ends.
func (r *round) save(ctx context.Context, master *cluster.Node, forked func(asked, taken time.Time)) (file File, err error) {
	file = fileOf(master)
	conn, path := r.client.Conn(master), filepath.Join(r.staging, file.Name)
	for again := false; ; again = true {
		asked, diskless := time.Now(), false
		file.Size, err = writeFile(path, func(to io.Writer) error {
			return explain(ctx, conn, fetchRDB(ctx, conn, master, r.timeout, io.MultiWriter(to, r.received), func() {
				diskless = true
				forked(asked, time.Now())
			}))
		})
		if err != nil {
			return file, err
		}
		checked, err := rdb.CheckFile(ctx, path)
		current := master.Info["master_repl_offset"] != "" && checked.Aux["repl-offset"] >= master.Info.Int("master_repl_offset")
		switch {
		case err != nil:
			return file, err
		case checked.Importing:
			return file, fmt.Errorf("%w during the backup: %s was importing slots", ErrChanged, master)
		case diskless:
		case again || current:
			forked(asked, within(time.Unix(checked.Aux["ctime"], 0), asked, time.Now()))
		default:
			continue
		}
		file.SHA256 = checked.SHA256
		return file, nil
	}
}

// within clamps a time from an RDB file, which has whole seconds only and may come from a wrong clock.
func within(t, earliest, latest time.Time) time.Time {
	return earliest.Add(min(max(t.Sub(earliest), 0), latest.Sub(earliest)))
}

func (r *round) requireUnchanged(ctx context.Context) error {
	snapshot, err := r.client.Observe(ctx)
	if err != nil {
		return err
	}
	if change := ReadState(ctx, r.client, snapshot).ChangeSince(r.state); change != "" {
		return fmt.Errorf("%w during the backup: %s", ErrChanged, change)
	}
	return nil
}

// diagnose finds the cause of a failed transfer.
func (r *round) diagnose(ctx context.Context, err error) error {
	if cluster.Unavailable(err) {
		return fmt.Errorf("%w; a backup needs SYNC, so where that is barred, copy with rcm import --from", err)
	}
	if _, remote := errors.AsType[*cluster.CommandError](err); remote && ctx.Err() == nil {
		if change := r.requireUnchanged(ctx); errors.Is(change, ErrChanged) {
			return change
		}
	}
	return err
}

// MaxSpread is how far apart the snapshots of idle masters can be. Each forks within half a second
// of the time that it was meant to, if its clock is right.
const MaxSpread = 1500 * time.Millisecond

// errApart ends a round that had to guess the masters' delays, and guessed wrong.
var errApart = errors.New("the snapshots are too far apart")

// timing holds how long each master takes to fork after SYNC.
type timing struct {
	delays []time.Duration
	// guessed means that a master denies CONFIG, and its delay counts as 0.
	guessed bool
}

func readTiming(ctx context.Context, client *cluster.Client, masters []*cluster.Node) timing {
	delays, err := each.Map(masters, func(n *cluster.Node) (time.Duration, error) { return compat.SyncDelay(ctx, client.Conn(n)) })
	return timing{delays, err != nil}
}

// starts returns when to send SYNC to each master, so that all fork together.
func (t timing) starts(now time.Time) (starts []time.Time) {
	longest := slices.Max(t.delays)
	if longest > 0 || t.guessed {
		now = now.Round(time.Second).Add(time.Second / 2) // the next middle of a second
	}
	for _, delay := range t.delays {
		starts = append(starts, now.Add(longest-delay))
	}
	return starts
}
