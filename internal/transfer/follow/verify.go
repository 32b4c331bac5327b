package follow

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"slices"
	"sync/atomic"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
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
		found.first.CompareAndSwap(nil, new(transfer.ProblemOf(&differences[0])))
		found.count.Add(int64(len(differences)))
		return nil
	}
	if err := list.Try(differences, r.admitRepair); err != nil {
		return err
	}
	keys = list.Map(differences, func(d copier.Item) string { return d.Key })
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
	first atomic.Pointer[transfer.Problem] // set before count grows
	count atomic.Int64
}

func (d *differences) err() error {
	if d.count.Load() == 0 {
		return nil
	}
	return fmt.Errorf("there are differences in %s, such as %s", phrase.Count(d.count.Load(), "key"), d.first.Load())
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
		err = cmp.Or(replicas.CatchUp(ctx), f.admitGaps())
	}
	if err == nil && f.Cutover { // the kill may have left a replica open
		err = closed.Close(ctx)
	}
	if err == nil {
		f.report.CutOver, f.report.Unequal = true, ""
	}
	return err
}

func (p *Plan) requireCopied(keys []string) error {
	if i := slices.IndexFunc(keys, func(key string) bool { return !p.copied.mayHave(key) && !copier.IsDraft(key) }); i >= 0 {
		return p.admitUndoing(keys[i])
	}
	return nil
}

// admitRepair fails if to copy a key again would undo another client's write. The difference must
// be one that no change on the source explains.
func (f *follower) admitRepair(d copier.Item) error {
	if errors.Is(d.Problem, copier.ErrMissing) || d.Volatile || f.tally.HasProblem(transfer.ProblemOf(&d)) {
		return nil
	}
	return f.admitUndoing(d.Key)
}

func (p *Plan) admitUndoing(key string) error {
	return p.Copy.Consent.Require(transfer.OwnData(fmt.Sprintf("key %s of the cluster is not what rcm has copied, so another client seems to write there", phrase.Key(key))))
}

func anyDifference(copier.Item) bool { return true }

// findOwn describes a key or library of the target that is not a copy of the source's, or returns
// "". The keys that it finds equal count as copied from then on.
func (p *Plan) findOwn(ctx context.Context, m *transfer.Mirror) (string, error) {
	// Beyond this many equal keys, it is quicker to ask the user than to compare the rest.
	most := int64(100_000)
	if slices.ContainsFunc(m.Risks, func(r risk.Risk) bool { return r.Code == copier.SourceEvicts && !m.Consent.Accepts(r) }) { // a comparison would make it evict
		most = 0
	}
	errTooManyKeys := errors.New("too many keys to compare")
	var seen atomic.Int64
	scan := func(ctx context.Context, take transfer.Take) error {
		return m.ScanTarget(ctx, func(ctx context.Context, keys []string) error {
			if seen.Add(int64(len(keys))) > most {
				return errTooManyKeys
			}
			p.copied.add(keys)
			return take(ctx, keys)
		})
	}
	switch found, err := m.FirstDifference(ctx, scan, anyDifference); {
	case errors.Is(err, errTooManyKeys):
		return "keys that were not all compared with the source's", nil
	case found != nil && errors.Is(found.Problem, copier.ErrSurplus):
		return fmt.Sprintf("keys that the source lacks, such as %s", phrase.Key(found.Key)), nil
	case found != nil:
		return fmt.Sprintf("keys that the source has with another value, such as %s", phrase.Key(found.Key)), nil
	case err != nil:
		return "", err
	}
	library, err := m.DifferingLibrary(ctx)
	if library == "" {
		return "", err
	}
	return fmt.Sprintf("the function library %q with other code than the source's", library), nil
}

// nameFilter is a Bloom filter: it forgets no name, and claims more false ones as it fills.
type nameFilter struct {
	seed  maphash.Seed
	words []atomic.Uint64
}

// newNameFilter takes two bytes for each name, within 1 to 8 MiB.
func newNameFilter(names int64) *nameFilter {
	return &nameFilter{maphash.MakeSeed(), make([]atomic.Uint64, min(max(names/4, 1<<17), 1<<20))}
}

// bitsOf keeps a name's bits in one word, so that adding it costs one memory access.
func (f *nameFilter) bitsOf(name string) (word *atomic.Uint64, bits uint64) {
	hash := maphash.String(f.seed, name)
	for i := range 4 {
		bits |= 1 << (hash >> (32 + 6*i) % 64)
	}
	return &f.words[uint32(hash)%uint32(len(f.words))], bits
}

func (f *nameFilter) add(names []string) {
	for _, name := range names {
		word, bits := f.bitsOf(name)
		word.Or(bits)
	}
}

func (f *nameFilter) mayHave(name string) bool {
	word, bits := f.bitsOf(name)
	return word.Load()&bits == bits
}
