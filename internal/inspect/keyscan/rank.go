package keyscan

import (
	"cmp"
	"context"
	"slices"
	"sync"

	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// memoryUsage estimates a collection from a few elements, which bounds its cost.
func memoryUsage(key string) cluster.Command {
	return cluster.Command{"MEMORY", "USAGE", key, "SAMPLES", "16"}
}

// Measure is a kind of figure. Figures of different kinds cannot be compared.
type Measure int

// The measures.
const (
	Memory    Measure = iota // bytes, by MEMORY USAGE
	CPU                      // microseconds during a HOTKEYS capture
	Frequency                // the logarithmic counter of an LFU policy
)

// Ranked is a key with its figure.
type Ranked struct {
	Key
	Type   string // "none" for a key that clients ask for and that does not exist
	Figure int64
}

// Ranking is the keys with the highest figures, highest first.
type Ranking struct {
	Measure Measure
	Masters []*cluster.Node // those that rank by CPU or Frequency
	Keys    []Ranked
}

// Biggest returns the count keys that take the most memory.
func (s *Scan) Biggest(ctx context.Context, count int) (Ranking, Gaps, error) {
	best := &leaders{count: count}
	gaps, err := s.run(ctx, func(cluster.SlotSet) {}, func(master *cluster.Node) error {
		return s.rankAll(ctx, master, best, memoryUsage)
	})
	return Ranking{Memory, nil, best.ranked()}, gaps, err
}

// rankAll asks for the figure of each of a master's keys, and for the types of only the contenders.
func (s *Scan) rankAll(ctx context.Context, master *cluster.Node, best *leaders, figure func(key string) cluster.Command) error {
	return s.pages(ctx, master, func(conn *pacedConn, keys []Key) error {
		figures, err := s.askEach(ctx, conn, keys, figure)
		if err != nil {
			return err
		}
		page := make([]Ranked, len(keys))
		for i, key := range keys {
			page[i] = Ranked{Key: key, Figure: figures[i].Int()}
		}
		page, err = s.withTypes(ctx, conn, best.contenders(page))
		best.add(slices.DeleteFunc(page, func(key Ranked) bool { return key.Type == "none" }))
		return err
	})
}

func (s *Scan) withTypes(ctx context.Context, conn *pacedConn, ranked []Ranked) ([]Ranked, error) {
	keys := list.Map(ranked, func(r Ranked) Key { return r.Key })
	types, err := s.askEach(ctx, conn, keys, func(key string) cluster.Command { return cluster.Command{"TYPE", key} })
	for i := range types {
		ranked[i].Type = types[i].Text()
	}
	return slices.DeleteFunc(ranked, func(key Ranked) bool { return key.Type == "" }), err
}

// leaders keeps the count highest-ranked of the keys that it is given, and holds at most about
// twice that many at a time. It is safe for concurrent use.
type leaders struct {
	count int

	mu   sync.Mutex
	keys []Ranked
	last *Ranked // the one to beat, once there are enough
}

func byRank(a, b Ranked) int {
	return cmp.Or(cmp.Compare(b.Figure, a.Figure), cmp.Compare(a.Name, b.Name), cmp.Compare(a.Database, b.Database))
}

func (l *leaders) contenders(keys []Ranked) []Ranked {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.DeleteFunc(keys, func(key Ranked) bool { return key.Figure <= 0 || l.last != nil && byRank(key, *l.last) >= 0 })
}

func (l *leaders) add(keys []Ranked) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.keys = append(l.keys, keys...); len(l.keys)/2 >= l.count {
		l.trim()
	}
}

func (l *leaders) ranked() []Ranked {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.trim()
	return l.keys
}

// trim keeps the best keys, each once, since SCAN can return a key twice.
func (l *leaders) trim() {
	slices.SortFunc(l.keys, byRank)
	seen := map[Key]bool{}
	l.keys = slices.DeleteFunc(l.keys, func(key Ranked) bool {
		identity := Key{Name: key.Name, Database: key.Database}
		if seen[identity] || len(seen) == l.count {
			return true
		}
		seen[identity] = true
		return false
	})
	if len(l.keys) == l.count {
		l.last = new(l.keys[l.count-1])
	}
}
