package backup

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/rdb"
	"github.com/rcm-cli/rcm/internal/server/wire"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// round fetches one snapshot of each shard into a directory. Below, a replica that makes one counts as its master.
type round struct {
	*Plan
	client  *cluster.Client
	staging string
	admit   func(ctx context.Context, bytes int64) error // counts what was received, and keeps to the rate
	spread  time.Duration                                // between the first fork and the last
	delays  []time.Duration                              // how long each master takes to fork after SYNC
	guessed bool                                         // a master denies CONFIG, and its delay counts as 0
}

// run fetches all snapshots at once, since one that had to queue would be late, and leaves the measured
// delays in r. It checks for a change of the cluster after the last fork, as later ones do not matter.
func (r *round) run(ctx context.Context) ([]File, error) {
	files, times := make([]File, len(r.Masters)), make([]time.Time, len(r.Masters))
	var forks atomic.Int64
	group, fetching := errgroup.WithContext(ctx)
	afterLastFork := func() error {
		r.spread = slices.MaxFunc(times, time.Time.Compare).Sub(slices.MinFunc(times, time.Time.Compare))
		if r.guessed && r.spread > MaxSpread {
			return errApart
		}
		return r.requireUnchanged(fetching)
	}
	for i, start := range r.starts(time.Now()) {
		group.Go(func() (err error) {
			if err := poll.Sleep(fetching, time.Until(start)); err != nil {
				return err
			}
			files[i], err = r.save(fetching, r.Masters[i], r.forking()[i], func(asked, taken time.Time) {
				times[i], r.delays[i] = taken, taken.Sub(asked).Round(time.Second)
				if int(forks.Add(1)) == len(r.Masters) {
					group.Go(afterLastFork)
				}
			})
			files[i].Taken = times[i].UTC().Truncate(time.Millisecond)
			return err
		})
	}
	return files, cmp.Or(group.Wait(), context.Cause(ctx))
}

// save calls forked once, as soon as the snapshot is known to be newer than the plan.
//
// A master that is saving to disk for another client may answer SYNC with that older snapshot. If
// so, or if INFO is denied and nobody knows, it is asked again: the next one begins after this ends.
func (r *round) save(ctx context.Context, master, from *cluster.Node, forked func(asked, taken time.Time)) (file File, err error) {
	file = File{Name: describe(master, master.Slots, 0).fileName("redis"), Server: from.Info.Version().String(), Keys: layout.KeysByDatabase(master.Info)}
	conn, path := r.client.Conn(from), filepath.Join(r.staging, file.Name)
	received := writerFunc(func(p []byte) (int, error) { return len(p), r.admit(ctx, int64(len(p))) })
	for again := false; ; again = true {
		asked, diskless := time.Now(), false
		file.Size, err = writeFile(path, func(to io.Writer) error {
			return explain(ctx, conn, fetchRDB(ctx, conn, from, r.Timeout, io.MultiWriter(to, received), func() {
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
		case from != master && !current && (diskless || again):
			return file, fmt.Errorf("%w during the backup: the snapshot of %s lacks writes of its master", ErrChanged, from)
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

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

// within clamps a time from an RDB file, which has whole seconds only and may come from a wrong clock.
func within(t, earliest, latest time.Time) time.Time {
	return earliest.Add(min(max(t.Sub(earliest), 0), latest.Sub(earliest)))
}

func (r *round) requireUnchanged(ctx context.Context) error {
	snapshot, err := r.client.Observe(ctx)
	if err != nil {
		return err
	}
	if change := cmp.Or(ReadState(ctx, r.client, snapshot).ChangeSince(r.state), r.replicaChange(snapshot)); change != "" {
		return fmt.Errorf("%w during the backup: %s", ErrChanged, change)
	}
	return nil
}

func (r *round) diagnose(ctx context.Context, err error) error {
	if cluster.Unavailable(err) {
		return fmt.Errorf("%w; a backup needs SYNC, so where that is barred, copy with rcm import --from", err)
	}
	if _, remote := errors.AsType[*cluster.CommandError](err); remote && ctx.Err() == nil {
		if change := r.requireUnchanged(ctx); errors.Is(change, ErrChanged) {
			return change
		}
		if r.Rate > 0 {
			return fmt.Errorf("%w; a server gives up if it can send nothing for its repl-timeout, so --rate may be too low", err)
		}
	}
	return err
}

// MaxSpread is how far apart the snapshots of idle masters can be. Each forks within half a second
// of the time that it was meant to, if its clock is right.
const MaxSpread = 1500 * time.Millisecond

// errApart ends a round that had to guess the masters' delays, and guessed wrong.
var errApart = errors.New("the snapshots are too far apart")

// starts returns when to send SYNC to each master, so that all fork together.
func (r *round) starts(now time.Time) []time.Time {
	longest := slices.Max(r.delays)
	if longest > 0 || r.guessed {
		now = now.Round(time.Second).Add(time.Second / 2) // the next middle of a second
	}
	return list.Map(r.delays, func(delay time.Duration) time.Time { return now.Add(longest - delay) })
}

// fetchRDB asks a master for a snapshot, as a replica would. It calls streaming if the sync is
// diskless: the master has then just forked, since no client can join such a snapshot later.
func fetchRDB(ctx context.Context, server cluster.Conn, master *cluster.Node, timeout time.Duration, to io.Writer, streaming func()) error {
	conn, err := wire.Dial(ctx, server, timeout)
	if err != nil {
		return err
	}
	defer conn.Close()
	options := compat.SnapshotOptions(ctx, server, master)
	for _, option := range options {
		conn.Send(option...)
	}
	for range options { // SYNC must not be sent while replies are pending
		conn.Outcome("REPLCONF")
	}

	conn.Send("SYNC")
	line := conn.Line()
	for len(line) == 0 && conn.Err() == nil { // keep-alive newlines while the snapshot is made
		line = conn.Line()
	}
	if mark, diskless := bytes.CutPrefix(line, []byte("$EOF:")); diskless {
		streaming()
		return copyUntil(to, conn, bytes.Clone(mark))
	}
	head := conn.Parse("SYNC", line)
	if head.Err != nil {
		return head.Err
	}
	_, err = io.CopyN(to, conn, head.N)
	return err
}

// explain adds to a failure of [fetchRDB], because a master that cannot save only closes the connection.
func explain(ctx context.Context, master cluster.Conn, err error) error {
	if _, remote := errors.AsType[*cluster.CommandError](err); !remote || cluster.Unavailable(err) {
		return err
	}
	if info, _ := master.Info(ctx, "persistence"); info["rdb_last_bgsave_status"] != "err" {
		return err
	}
	advice := "its log says why, and rcm import --from copies keys without a snapshot"
	if settings, _ := master.Config(ctx, "repl-diskless-sync"); settings["repl-diskless-sync"] != "yes" {
		advice = "with CONFIG SET repl-diskless-sync yes, it needs no disk for a backup"
	}
	return fmt.Errorf("%w; that node's last attempt to save a snapshot failed; %s", err, advice)
}

func copyUntil(to io.Writer, from io.Reader, mark []byte) error {
	buffer := make([]byte, 0, len(mark)+64<<10)
	for {
		n, readErr := from.Read(buffer[len(buffer):cap(buffer)])
		buffer = buffer[:len(buffer)+n]
		if data, _, found := bytes.Cut(buffer, mark); found {
			_, err := to.Write(data)
			return err
		}
		if readErr != nil {
			return readErr
		}
		// What is held back may be the start of the mark.
		safe := max(0, len(buffer)-len(mark))
		if _, err := to.Write(buffer[:safe]); err != nil {
			return err
		}
		buffer = append(buffer[:0], buffer[safe:]...)
	}
}
