// Package target is a cluster that receives keys. It routes each key to its master, keeps the
// writes within that master's maxmemory, and paces them so that the replicas keep up.
package target

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"math/bits"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/server/replicas"
	"github.com/rcm-cli/rcm/internal/server/wire"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Cluster is safe for concurrent use.
type Cluster struct {
	Client   *cluster.Client
	Snapshot *cluster.Snapshot
	Masters  []*Master // those of the snapshot
	Limits   Limits

	timeout time.Duration
	owners  [cluster.SlotCount]atomic.Pointer[Master]

	// These are set by Watch.
	shards  Replicas
	notes   replicas.Notes
	consent *risk.Consent

	mu    sync.Mutex
	known map[cluster.Address]*Master
}

// Limits say what every master of a target can take.
type Limits struct {
	Version     cluster.Version // of the oldest master
	MaxArgument int64           // in bytes
}

// Master is a master that receives keys.
type Master struct {
	cluster.Conn

	shard atomic.Pointer[shard]

	mu        sync.Mutex
	allowance int64 // of memory, until it expires
	expires   time.Time
	pending   int64 // reserved, and perhaps not yet written
}

// Open fails unless every slot has a master that answers. The timeout is how long a master may
// stay silent, or go on refusing a key.
func Open(ctx context.Context, client *cluster.Client, snapshot *cluster.Snapshot, timeout time.Duration) (*Cluster, error) {
	c := &Cluster{Client: client, Snapshot: snapshot, timeout: timeout, known: map[cluster.Address]*Master{}}
	uncovered := cluster.AllSlots()
	for _, node := range snapshot.Masters() {
		if !node.Reachable() {
			if node.Slots.IsZero() {
				continue
			}
			return nil, advice.Errorf("a master of the target %s: %w; see: %s", nodestate.Of(node), node.Err, advice.Run("check", snapshot.Entry))
		}
		m := c.masterAt(node.Address)
		c.Masters, uncovered = append(c.Masters, m), uncovered.Minus(node.Slots)
		for slot := range node.Slots.All() {
			c.owners[slot].Store(m)
		}
		if v := node.Info.Version(); len(c.Masters) == 1 || compat.Older(v, c.Limits.Version) {
			c.Limits.Version = v
		}
	}
	if !uncovered.IsZero() {
		return nil, advice.Errorf("no master of the target serves slots %s; run: %s", phrase.Ranges(uncovered), advice.Run("fix", snapshot.Entry))
	}
	c.Limits.MaxArgument = slices.Min(cluster.AskAll(c.Masters, func(m *Master) int64 {
		// Where CONFIG is denied, the defaults are the best guess.
		limits, _ := m.Config(ctx, "proto-max-bulk-len", "client-query-buffer-limit")
		const restOfCommand = 64 << 10
		return min(cmp.Or(limits.Int("proto-max-bulk-len"), 512<<20), cmp.Or(limits.Int("client-query-buffer-limit"), 1<<30)-restOfCommand)
	}))
	return c, nil
}

func (c *Cluster) masterAt(address cluster.Address) *Master {
	conn := c.Client.Dial(address)
	if node, err := c.Snapshot.Find(address.String()); err == nil {
		conn = c.Client.Conn(node)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.known[conn.Address()] == nil {
		c.known[conn.Address()] = &Master{Conn: conn.WithTimeout(c.timeout)}
	}
	return c.known[conn.Address()]
}

// Owner returns the master that was last known to own a key's slot.
func (c *Cluster) Owner(key string) *Master { return c.owners[cluster.KeySlot(key)].Load() }

// Dial opens a connection for pipelines to a database of a master.
func (c *Cluster) Dial(ctx context.Context, m *Master, db int) (*wire.Conn, error) {
	return wire.DialKeptAlive(ctx, m.Database(db), c.timeout)
}

// Reach calls try on the master that serves a key, following redirects and retrying transient errors.
// A broken connection is never retried: the master may have failed over and lost acknowledged writes.
func (c *Cluster) Reach(ctx context.Context, key string, try func(m *Master, asking bool) error) error {
	var deadline time.Time
	m, asking := c.Owner(key), false
	return poll.Schedule{Interval: time.Millisecond, MaxInterval: 100 * time.Millisecond, Gentle: true}.Retry(ctx, func(time.Duration) (bool, error) {
		err := try(m, asking)
		if failure, ok := errors.AsType[*cluster.CommandError](err); !ok || failure.Node != m.Address() {
			return false, err
		}
		switch address, redirected := compat.Redirect(err); {
		case redirected:
			address.Host = cmp.Or(address.Host, m.Address().Host)
			if m, asking = c.masterAt(address), compat.Is(err, compat.Ask); !asking {
				c.owners[cluster.KeySlot(key)].Store(m)
			}
		case compat.Begins(err, compat.TryAgain, compat.ClusterDown, compat.Loading, compat.Busy):
			m, asking = c.Owner(key), false
		default:
			return false, err
		}
		if deadline = cmp.Or(deadline, time.Now().Add(c.timeout)); time.Now().After(deadline) {
			return false, advice.Errorf("%w, for %v; see: %s", err, c.timeout, advice.Run("check", c.Snapshot.Entry))
		}
		return true, err
	})
}

// Run runs commands on the keys of one slot. Several go in a transaction, so that a redirect applies to all or none.
func (c *Cluster) Run(ctx context.Context, db int, key string, commands ...cluster.Command) cluster.Replies {
	results := make(cluster.Replies, len(commands))
	err := c.Reach(ctx, key, func(m *Master, asking bool) error {
		sent := commands
		if len(commands) > 1 {
			sent = pipeline.Transaction(commands...)
		}
		if asking {
			sent = append([]cluster.Command{{"ASKING"}}, sent...)
		}
		replies := m.Database(db).Pipeline(ctx, sent...)
		if last := replies[len(replies)-1]; len(commands) == 1 {
			results[0] = last
		} else {
			copy(results, last.Items())
		}
		for i, result := range results {
			if refusal, ok := result.Err.(cluster.Refusal); ok { //nolint:errorlint // Only a bare one lacks its node.
				results[i].Err = &cluster.CommandError{Node: m.Address(), Command: commands[i][0], Err: refusal}
			}
		}
		return replies.Err()
	})
	if err != nil {
		for i := range results {
			results[i].Err = err
		}
	}
	return results
}

// ConflictError means that the target has a key, or else a function library, with other content.
type ConflictError struct {
	Key, Library string
	Node         cluster.Address
}

func (e *ConflictError) Error() string {
	if e.Library != "" {
		return fmt.Sprintf("function library %q exists on %s with other code", e.Library, e.Node)
	}
	return fmt.Sprintf("key %s exists on %s with another value or expiry", phrase.Key(e.Key), e.Node)
}

// KeyOverhead is an upper bound on the memory that a key takes besides its bytes.
const KeyOverhead = 160

// FullError means that more keys would take a master to its maxmemory, where it evicts or refuses writes.
type FullError string

func (e FullError) Error() string { return string(e) }

// Reserve sets memory aside for a write, and the caller must call Release afterwards. It grants only a part
// of the free memory before it reads INFO again, which leaves room for other clients and for wrong estimates.
func (m *Master) Reserve(ctx context.Context, need int64) error {
	const allowanceLife = 2 * time.Second
	m.mu.Lock()
	defer m.mu.Unlock()
	if need > m.allowance || time.Now().After(m.expires) {
		info, err := m.Info(ctx, "memory", "keyspace")
		if err != nil && !cluster.Unavailable(err) {
			return err
		}
		m.allowance, m.expires = allowance(info, m.pending, need), time.Now().Add(allowanceLife)
		if need > m.allowance {
			const format = "%s uses %s of its maxmemory of %s, and the next %s could make it evict keys or refuse writes; raise maxmemory or add masters"
			used, limit := phrase.Bytes(info.Int("used_memory")), phrase.Bytes(info.Int("maxmemory"))
			return FullError(fmt.Sprintf(format, m.Address(), used, limit, phrase.Bytes(m.pending+need)))
		}
	}
	m.allowance -= need
	m.pending += need
	return nil
}

// Release gives back memory that was reserved.
func (m *Master) Release(reserved int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.pending -= reserved
}

// allowance returns how much may be written: at least need, or nothing.
func allowance(info cluster.Info, pending, need int64) int64 {
	const leastPerKey = 48 // a lower bound on the memory of any key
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

// tableGrowth is what the server allocates if new keys fill its table of keys or expiries: two pointers a key.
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
	message := fmt.Sprintf("INFO is denied on %s, so rcm cannot stop before keys are evicted there", phrase.List(denying))
	return []risk.Risk{{Code: MemoryUnchecked, Flag: risk.Eviction, Remedy: "allow INFO", Message: message}}
}
