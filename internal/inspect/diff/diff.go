// Package diff finds where two deployments hold different data, and changes neither.
//
// Each key of A goes to a read-only copier, which compares it with B's. Unless the counts show
// that B has no others, B is then scanned for the keys that A lacks. A backup is loaded one file at a
// time, and each is compared with its part of the other side.
package diff

import (
	"cmp"
	"context"
	"hash/maphash"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/keyname"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/internal/transfer/source"
)

// Kind is a way in which the sides differ.
type Kind string

// The kinds. A key has the first that applies.
const (
	OnlyInA    Kind = "only-in-a"
	OnlyInB    Kind = "only-in-b"
	Type       Kind = "type"
	Value      Kind = "value"
	Expiry     Kind = "expiry"
	Uncompared Kind = "uncompared" // a module's value with other dumps, or one that kept changing
	Library    Kind = "library"
)

// Difference names a key, or a function library.
type Difference struct {
	Kind     Kind
	Name     string
	Database int // as A numbers it
}

// Side is one of the two deployments.
type Side struct {
	*source.Source
	Database *int // if its address names one
}

func (s Side) isLive() bool { return s.Kind != source.File && s.Kind != source.Backup }

// Diff is one comparison. Use it once.
type Diff struct {
	A, B     Side
	Patterns keyname.Patterns
	// Database, if set, is the only one to compare. A side that has no such database uses 0, as in an import.
	Database *int
	Rate     int64         // in bytes a second; 0 for no limit
	Timeout  time.Duration // how long a server may stay silent, or a move go on
	Consent  *risk.Consent

	// Take gets the differences, one call at a time. Its error ends the comparison.
	Take       func([]Difference) error
	Warn, Note func(text string)
	// Progress counts the keys of both sides. all is 0 if it is not known.
	Progress func(done, all int64)

	done      atomic.Int64
	all       int64
	libraries [2]map[string][]string // of each side: the versions of the code, by name

	mu       sync.Mutex
	result   Result
	seed     maphash.Seed
	reported map[uint64]struct{}
}

// Result is valid even after an error.
type Result struct {
	Keys   [2]int64 // that were read on A and on B
	Counts map[Kind]int64
}

// Run compares the keys, and then the function libraries.
func (d *Diff) Run(ctx context.Context) (Result, error) {
	d.result.Counts, d.seed, d.reported = map[Kind]int64{}, maphash.MakeSeed(), map[uint64]struct{}{}
	d.libraries = [2]map[string][]string{{}, {}}
	pieces, err := list.MapAtOnce([]Side{d.A, d.B}, func(s Side) ([]source.Piece, error) { return s.Pieces(ctx) })
	if err != nil {
		return d.result, err
	}
	if d.Patterns.IsZero() && d.Picked() == nil {
		d.all = list.Sum(slices.Concat(pieces...), func(p source.Piece) int64 { return p.Keys })
	}
	err = list.Try(pieces[0], func(a source.Piece) error {
		return a.Visit(ctx, func(ctx context.Context, inA *layout.Layout) error {
			return list.Try(pieces[1], func(b source.Piece) error {
				if a.Slots.Intersect(b.Slots).IsZero() {
					return nil
				}
				return b.Visit(ctx, func(ctx context.Context, inB *layout.Layout) error {
					return (&pair{Diff: d, ends: [2]*end{{Side: d.A, piece: a, Layout: inA}, {Side: d.B, piece: b, Layout: inB}}}).run(ctx)
				})
			})
		})
	})
	if err == nil {
		err = d.compareLibraries()
	}
	return d.result, err
}

// Picked returns the one database to compare, or nil for all.
func (d *Diff) Picked() *int {
	if d.Database != nil && (d.A.Kind == source.Twemproxy || d.B.Kind == source.Twemproxy) { // it names the pool's, which clients see as 0
		return new(0)
	}
	return cmp.Or(d.Database, d.A.Database, d.B.Database)
}

func (d *Diff) noteLibraries(side int, libraries map[string]string) {
	for name, code := range libraries {
		d.libraries[side][name] = slices.Compact(slices.Sorted(slices.Values(append(d.libraries[side][name], code))))
	}
}

func (d *Diff) compareLibraries() error {
	a, b := d.libraries[0], d.libraries[1]
	names := slices.AppendSeq(slices.Collect(maps.Keys(a)), maps.Keys(b))
	slices.Sort(names)
	names = slices.DeleteFunc(slices.Compact(names), func(name string) bool { return slices.Equal(a[name], b[name]) })
	return d.report(list.Map(names, func(name string) Difference { return Difference{Kind: Library, Name: name} }))
}

// report drops a key that has been reported, since a scan can yield it twice. Its memory of those is limited.
func (d *Diff) report(differences []Difference) error {
	const mostRemembered = 100_000
	d.mu.Lock()
	defer d.mu.Unlock()
	differences = slices.DeleteFunc(differences, func(found Difference) bool {
		hash := maphash.Comparable(d.seed, Difference{Name: found.Name, Database: found.Database})
		if _, repeated := d.reported[hash]; repeated && found.Kind != Library {
			return true
		}
		if d.result.Counts[found.Kind]++; len(d.reported) < mostRemembered {
			d.reported[hash] = struct{}{}
		}
		return false
	})
	return d.Take(differences)
}
