package follow

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"slices"
	"sync/atomic"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/transfer"
	"github.com/rcm-cli/rcm/internal/transfer/copier"
)

// requireCopied takes keys of the target, and fails at one that this run has never copied.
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

var errTooManyKeys = errors.New("too many keys to compare")

func anyDifference(copier.Item) bool { return true }

// findOwn describes a key or library of the target that is not a copy of the source's, or returns
// "". The keys that it finds equal count as copied from then on.
func (p *Plan) findOwn(ctx context.Context, m *transfer.Mirror) (string, error) {
	// Beyond this many equal keys, it is quicker to ask the user than to compare the rest.
	most := int64(100_000)
	if slices.ContainsFunc(m.Risks, func(r risk.Risk) bool { return r.Code == copier.SourceEvicts && !m.Consent.Accepts(r) }) { // a comparison would make it evict
		most = 0
	}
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

// nameFilter is a Bloom filter. It never forgets a name. The fuller it is, the more often it claims
// a name that it was not given.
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
