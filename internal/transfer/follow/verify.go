package follow

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/transfer"
)

// verify compares both sides while they change. It skips the keys that are in the backlog, and
// copies again any other that differs, if that is admitted. One that still differs then becomes a problem.
func (r *round) verify(ctx context.Context) error {
	r.observer.Note("Comparing both sides.")
	r.scanned.Store(0)
	r.comparing.Store(true)
	defer r.comparing.Store(false)
	for _, scan := range []transfer.Scan{r.mirror.ScanSource, r.mirror.ScanSurplus} {
		if err := r.scanInto(ctx, scan, verifyKeys); err != nil {
			return err
		}
	}
	return r.drain(ctx, smallKeys)
}

func (r *round) verifyKeys(ctx context.Context, copier *transfer.Copier, keys []string) error {
	differences, err := r.compare(ctx, copier, keys)
	if len(differences) == 0 {
		return err
	}
	if found := r.differing.Load(); found != nil {
		found.add(differences)
		return nil
	}
	keys = nil
	for _, d := range differences {
		if err := r.mirror.AdmitRepair(d); err != nil {
			return err
		}
		keys = append(keys, d.Key)
	}
	if err := copier.Copy(ctx, keys, r.noteCopy); err != nil {
		return err
	}
	remaining, err := r.compare(ctx, copier, keys)
	if err != nil {
		return err
	}
	for _, d := range differences {
		if i := slices.IndexFunc(remaining, func(other transfer.Difference) bool { return other.Key == d.Key }); i >= 0 {
			r.tally.AddProblem(remaining[i].Problem)
		} else if r.repaired.Add(1) <= 5 && !d.Volatile {
			r.observer.Warn(fmt.Sprintf("key %s was copied again, though the source reported no change: %s; does another client write to the cluster?", phrase.Key(d.Key), d.Reason))
		}
	}
	return nil
}

// compare returns the differences that no change on the source explains.
func (r *round) compare(ctx context.Context, copier *transfer.Copier, keys []string) ([]transfer.Difference, error) {
	equal, differences, err := copier.Compare(ctx, keys)
	if r.tally.AddVerified(equal); err != nil || len(differences) == 0 {
		return nil, err
	}
	var a activity
	if err := r.whileSlow(ctx, func() (err error) {
		a, err = r.check(ctx, false)
		return err
	}); err != nil {
		return nil, err
	}
	rescanning, groupsChanged := !r.scans.idle(), r.groupsChanged(a) && r.differing.Load() == nil
	return slices.DeleteFunc(differences, func(d transfer.Difference) bool {
		if d.Unproven {
			r.warnAbout(d.Reason, fmt.Sprintf("%s; the target took it as a dump, as it did any other such key", d.Problem))
			return true
		}
		if rescanning {
			r.add([]byte(d.Key))
		}
		return d.Stream && groupsChanged || r.backlog.Changed(d.Key)
	}), nil
}

// differences are those that a comparison has found, and left.
type differences struct {
	mu    sync.Mutex
	count int
	first transfer.Problem
}

func (d *differences) add(found []transfer.Difference) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.count, d.first = d.count+len(found), cmp.Or(d.first, found[0].Problem)
}

func (d *differences) err() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.count == 0 {
		return nil
	}
	return fmt.Errorf("there are differences in %s, such as %s", phrase.Count(d.count, "key"), d.first)
}
