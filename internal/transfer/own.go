package transfer

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"slices"
	"sync/atomic"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/support/phrase"
)

// TargetHasData is the risk of making a cluster equal to the source when it has data of its own.
const TargetHasData risk.Code = "target-has-data"

// OwnData returns that risk, given what was found.
func OwnData(found string) risk.Risk {
	return risk.Risk{
		Code: TargetHasData, Flag: risk.Overwrite, Remedy: "make sure that this is the right source and that no client uses the cluster yet",
		Message: found + "; to follow the source, rcm overwrites what differs and deletes what the source lacks",
	}
}

func (m *Mirror) mayReplace() bool { return m.Consent.Accepts(OwnData("")) }

// requireCopied fails if the target has a key that this run has not been given by the source.
func (m *Mirror) requireCopied(keys []string) error {
	if i := slices.IndexFunc(keys, func(key string) bool { return !m.copied.mayHave(key) && !isDraft(key) }); i >= 0 {
		return m.admitUndoing(keys[i])
	}
	return nil
}

// AdmitRepair fails if to copy a key again would undo another client's write. The difference must
// be one that no change on the source explains.
func (m *Mirror) AdmitRepair(d Difference) error {
	if d.Missing || d.Volatile || m.tally.hasProblem(d.Problem) {
		return nil
	}
	return m.admitUndoing(d.Key)
}

func (m *Mirror) admitUndoing(key string) error {
	return m.Consent.Require(OwnData(fmt.Sprintf("key %s of the cluster is not what rcm has copied, so another client seems to write there", phrase.Key(key))))
}

// FindOwn describes a key or library of the target that is not a copy of the source's, or returns
// "". The keys that it finds equal count as copied from then on.
func (m *Mirror) FindOwn(ctx context.Context) (string, error) {
	// Beyond this many equal keys, asking is quicker than comparing.
	most := int64(100_000)
	if slices.ContainsFunc(m.Risks, func(r risk.Risk) bool { return r.Code == SourceEvicts && !m.Consent.Accepts(r) }) { // a comparison would make it evict
		most = 0
	}
	scan := func(ctx context.Context, take func(context.Context, []string) error) error {
		return m.ScanTarget(ctx, func(ctx context.Context, keys []string) error {
			m.copied.add(keys)
			return take(ctx, keys)
		})
	}
	switch _, found, err := m.FirstDifference(ctx, scan, most, func(Difference) bool { return true }); {
	case errors.Is(err, errTooManyKeys):
		return "keys that were not all compared with the source's", nil
	case found != nil && found.Surplus:
		return fmt.Sprintf("keys that the source lacks, such as %s", phrase.Key(found.Key)), nil
	case found != nil:
		return fmt.Sprintf("keys that the source has with another value, such as %s", phrase.Key(found.Key)), nil
	case err != nil:
		return "", err
	}
	library, err := m.differingLibrary(ctx)
	if library == "" {
		return "", err
	}
	return fmt.Sprintf("the function library %q with other code than the source's", library), nil
}

// nameFilter is a Bloom filter. It never forgets a name, and mistakes more of those that it was
// not given as it fills up.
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
