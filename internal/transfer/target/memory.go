package target

import (
	"context"
	"fmt"
	"math"
	"math/bits"
	"strconv"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	// KeyOverhead is an upper bound on the memory that a key takes besides its bytes.
	KeyOverhead = 160
	// leastPerKey is a lower bound on the memory of any key.
	leastPerKey = 48

	allowanceLife = 2 * time.Second
)

// FullError means that more keys would take a master to its maxmemory, where it
// evicts keys or refuses writes.
type FullError struct {
	Node              cluster.Address
	Used, Limit, Need int64
}

func (e *FullError) Error() string {
	return fmt.Sprintf("%s uses %s of its maxmemory of %s, and the next %s could make it evict keys or refuse writes; raise maxmemory or add masters",
		e.Node, phrase.Bytes(e.Used), phrase.Bytes(e.Limit), phrase.Bytes(e.Need))
}

// memoryBudget limits writes to a master's free memory. It grants only a part of that before
// it reads INFO again, which leaves room for other clients and for wrong estimates.
type memoryBudget struct {
	mu        sync.Mutex
	allowance int64
	expires   time.Time
	pending   int64 // reserved, and perhaps not yet written
}

// Reserve sets memory aside for a write. The caller must call Release afterwards.
func (m *Master) Reserve(ctx context.Context, need int64) error {
	r := &m.budget
	r.mu.Lock()
	defer r.mu.Unlock()
	if need > r.allowance || time.Now().After(r.expires) {
		info, err := m.Info(ctx, "memory", "keyspace")
		if err != nil && !cluster.Unavailable(err) {
			return err
		}
		r.allowance, r.expires = allowance(info, r.pending, need), time.Now().Add(allowanceLife)
		if need > r.allowance {
			return &FullError{m.Address(), info.Int("used_memory"), info.Int("maxmemory"), r.pending + need}
		}
	}
	r.allowance -= need
	r.pending += need
	return nil
}

// Release gives back memory that was reserved.
func (m *Master) Release(reserved int64) {
	m.budget.mu.Lock()
	defer m.budget.mu.Unlock()
	m.budget.pending -= reserved
}

// allowance returns how much may be written: at least need, or nothing.
func allowance(info cluster.Info, pending, need int64) int64 {
	limit := info.Int("maxmemory")
	if limit == 0 {
		return math.MaxInt64
	}
	margin := limit/100 + 256<<10
	free := limit - margin - pending - info.Int("used_memory") + info.Int("mem_not_counted_for_evict")
	for _, grant := range []int64{max(need, free/4), need} {
		if grant+tableGrowth(info, (pending+grant)/leastPerKey) <= free {
			return grant
		}
	}
	return 0
}

// tableGrowth is what the server allocates at once if new keys fill its table
// of keys or of expiries: two pointers for each key that it holds by then.
func tableGrowth(info cluster.Info, newKeys int64) (bytes int64) {
	for _, db := range info.Databases() {
		for _, table := range []string{"keys", "expires"} {
			n := info.IntPart("db"+strconv.Itoa(db), table)
			if full := int64(1) << bits.Len64(uint64(n+newKeys)) / 2; n > 0 && full >= n {
				bytes += 16 * full
			}
		}
	}
	return bytes
}

// MemoryUnchecked is the risk of using a server whose memory cannot be read.
const MemoryUnchecked risk.Code = "memory-unchecked"

// MemoryRisks returns that risk if any master denies INFO.
func (c *Cluster) MemoryRisks() []risk.Risk {
	denying := c.Snapshot.Filter(func(n *cluster.Node) bool { return n.IsMaster() && n.Reachable() && n.Info["used_memory"] == "" })
	if len(denying) == 0 {
		return nil
	}
	return []risk.Risk{{
		Code: MemoryUnchecked, Flag: risk.Eviction, Remedy: "allow INFO",
		Message: fmt.Sprintf("INFO is denied on %s, so rcm cannot stop before keys are evicted there", phrase.List(denying)),
	}}
}
