// Package target is a cluster that receives keys. It routes each key to its master, keeps the
// writes within that master's maxmemory, and paces them so that the replicas keep up.
package target

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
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

	budget memoryBudget
	shard  atomic.Pointer[shard]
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

// Reach calls try on the master that serves a key. It follows redirects and retries transient
// errors. A broken connection is never retried: the master may have failed over and lost writes
// that it had acknowledged.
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

// Run runs commands on the keys of one slot. Several go in a transaction, so that a redirect
// applies to all of them or to none.
func (c *Cluster) Run(ctx context.Context, db int, key string, commands ...cluster.Command) cluster.Replies {
	pipeline := commands
	if len(commands) > 1 {
		pipeline = slices.Concat([]cluster.Command{{"MULTI"}}, commands, []cluster.Command{{"EXEC"}})
	}
	results := make(cluster.Replies, len(commands))
	err := c.Reach(ctx, key, func(m *Master, asking bool) error {
		sent := pipeline
		if asking {
			sent = append([]cluster.Command{{"ASKING"}}, pipeline...)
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
