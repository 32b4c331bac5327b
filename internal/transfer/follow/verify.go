package follow

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/transfer"
	"github.com/rcm-cli/rcm/internal/transfer/copier"
)

// verify compares both sides while they change. It skips the keys that are in the backlog, and
// copies again any other that differs, if that is admitted. One that still differs then becomes a problem.
func (r *round) verify(ctx context.Context) error {
	r.observer.note("Comparing both sides.")
	r.scanned.Store(0)
	r.comparing.Store(true)
	defer r.comparing.Store(false)
	for _, scan := range r.mirror.BothSides() {
		if err := r.submitScan(ctx, scan, r.verifyKeys, r.backlog.Done); err != nil {
			return err
		}
	}
	return r.drain(ctx, smallKeys)
}

func (r *round) verifyKeys(ctx context.Context, c *copier.Copier, keys []string) error {
	differences, err := r.compare(ctx, c, keys)
	if len(differences) == 0 {
		return err
	}
	if found := r.differing.Load(); found != nil {
		found.add(differences)
		return nil
	}
	keys = nil
	for _, d := range differences {
		if err := r.admitRepair(d); err != nil {
			return err
		}
		keys = append(keys, d.Key)
	}
	if err := r.copyChanged(ctx, c, keys); err != nil {
		return err
	}
	remaining, err := r.compare(ctx, c, keys)
	if err != nil {
		return err
	}
	for _, d := range differences {
		if i := slices.IndexFunc(remaining, func(other copier.Item) bool { return other.Key == d.Key }); i >= 0 {
			r.tally.AddProblem(transfer.ProblemOf(&remaining[i]))
		} else if r.repaired.Add(1) <= 5 && !d.Volatile {
			r.observer.warn(fmt.Sprintf("key %s was copied again, though the source reported no change: %s; does another client write to the cluster?", phrase.Key(d.Key), d.Problem))
		}
	}
	return nil
}

// compare returns the differences that no change on the source explains.
func (r *round) compare(ctx context.Context, c *copier.Copier, keys []string) ([]copier.Item, error) {
	differences, err := c.Compare(ctx, keys)
	if err != nil || len(differences) == 0 {
		return nil, err
	}
	var a activity
	if err := r.whileSlow(ctx, func(ctx context.Context) (err error) {
		a, err = r.check(ctx, false)
		return err
	}); err != nil {
		return nil, err
	}
	rescanning, groupsChanged := !r.scans.idle(), r.groupsChanged(a) && r.differing.Load() == nil
	return slices.DeleteFunc(differences, func(d copier.Item) bool {
		if errors.Is(d.Problem, copier.ErrIncomparable) {
			r.warnAbout(d.Problem.Error(), fmt.Sprintf("%s; the target took it as a dump, as it did any other such key", transfer.ProblemOf(&d)))
			return true
		}
		if rescanning {
			r.add([]byte(d.Key))
		}
		return d.Stream && groupsChanged || r.backlog.Changed(d.Key)
	}), nil
}

// differences are those that a comparison has found, and has not repaired.
type differences struct {
	mu    sync.Mutex
	count int
	first transfer.Problem
}

func (d *differences) add(found []copier.Item) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.count, d.first = d.count+len(found), cmp.Or(d.first, transfer.ProblemOf(&found[0]))
}

func (d *differences) err() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.count == 0 {
		return nil
	}
	return fmt.Errorf("there are differences in %s, such as %s", phrase.Count(d.count, "key"), d.first)
}

// compareClosed finishes a cutover that was killed after it had closed the source. It writes
// no key, since the clients may have moved to the cluster by now.
func (f *follower) compareClosed(ctx context.Context) error {
	mirror, err := f.Copy.Mirror(ctx, f.tally)
	if err != nil {
		return err
	}
	closed, risks, err := f.prepareFence(ctx, mirror.From)
	if err = cmp.Or(err, f.Copy.Consent.Require(risks...)); err != nil {
		return err
	}
	if f.report.Reopen = f.spell(closed.ReopenCommands()...).Commands(); closed.TakesScripts {
		f.observer.warn("on this version, the cutover has also taken scripts from every ACL user; to reopen the source, " +
			"also run the ACL commands that it printed, or 'ACL SETUSER NAME +eval +evalsha' for each user that had them")
	}
	for _, scan := range mirror.BothSides() {
		found, err := mirror.FirstDifference(ctx, scan, anyDifference)
		if err != nil {
			return err
		}
		if found != nil {
			f.report.Unequal = "key " + phrase.Key(found.Key) + " differs"
			return advice.Errorf("an earlier cutover has closed the source, and the cluster is no longer equal to it; nothing was changed. %s", f.startOverAdvice(closed))
		}
	}
	replicas, err := mirror.Target.Replicas(ctx)
	if err == nil {
		err = replicas.CatchUp(ctx)
	}
	if err == nil {
		err = f.admitGaps()
	}
	if err == nil && f.Cutover { // the kill may have left a replica open
		err = closed.Close(ctx)
	}
	if err == nil {
		f.report.CutOver, f.report.Unequal = true, ""
	}
	return err
}
