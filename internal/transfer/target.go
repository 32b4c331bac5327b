package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// target routes keys to the masters of the cluster that receives them.
type target struct {
	client   *cluster.Client
	snapshot *cluster.Snapshot
	timeout  time.Duration
	masters  []*master // those of the snapshot
	owners   [cluster.SlotCount]atomic.Pointer[master]

	// version is that of the oldest master, and maxArgument the longest
	// argument that all of them take.
	version     cluster.Version
	maxArgument int64

	mu    sync.Mutex
	known map[cluster.Address]*master
}

type master struct {
	conn   cluster.Conn
	budget memoryBudget
}

func newTarget(ctx context.Context, client *cluster.Client, snapshot *cluster.Snapshot, timeout time.Duration) (*target, error) {
	t := &target{client: client, snapshot: snapshot, timeout: timeout, known: map[cluster.Address]*master{}}
	var covered cluster.SlotSet
	for _, node := range snapshot.Masters() {
		if !node.Reachable() {
			if node.Slots.IsZero() {
				continue
			}
			return nil, advice.Errorf("a master of the target %s: %w; see: %s", nodestate.Of(node), node.Err, advice.Run("check", snapshot.Entry))
		}
		m := t.masterAt(node.Address)
		t.masters = append(t.masters, m)
		for slot := range node.Slots.All() {
			t.owners[slot].Store(m)
		}
		covered = covered.Union(node.Slots)
		if v := node.Info.Version(); len(t.masters) == 1 || compat.Older(v, t.version) {
			t.version = v
		}
	}
	if missing := cluster.AllSlots().Minus(covered); !missing.IsZero() {
		return nil, advice.Errorf("no master of the target serves slots %s; run: %s", phrase.Ranges(missing), advice.Run("fix", snapshot.Entry))
	}
	t.maxArgument = slices.Min(cluster.AskAll(t.masters, func(m *master) int64 {
		// Where CONFIG is denied, the defaults are the best guess.
		limits, _ := m.conn.Config(ctx, "proto-max-bulk-len", "client-query-buffer-limit")
		const restOfCommand = 64 << 10
		return min(cmp.Or(limits.Int("proto-max-bulk-len"), 512<<20), cmp.Or(limits.Int("client-query-buffer-limit"), 1<<30)-restOfCommand)
	}))
	return t, nil
}

func (t *target) owner(key string) *master { return t.owners[cluster.KeySlot(key)].Load() }

func (t *target) masterAt(address cluster.Address) *master {
	conn := t.client.Dial(address)
	if node, err := t.snapshot.Find(address.String()); err == nil {
		conn = t.client.Conn(node)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.known[conn.Address()] == nil {
		t.known[conn.Address()] = &master{conn: conn.WithTimeout(t.timeout)}
	}
	return t.known[conn.Address()]
}

// hasDatabase reports whether every master has the database.
func (t *target) hasDatabase(ctx context.Context, db int) (bool, error) {
	has, err := each.Map(t.masters, func(m *master) (bool, error) { return selects(ctx, m.conn, db) })
	return !slices.Contains(has, false), err
}

// confirmMasters fails if a master has been replaced by its replica. A partitioned master goes
// on acknowledging writes that are then lost, and its clients see only a redirect afterwards.
func (t *target) confirmMasters(ctx context.Context) error {
	return errors.Join(cluster.AskAll(owners(t.snapshot), func(owner *cluster.Node) error {
		view, err := t.client.Conn(owner).WithTimeout(t.timeout).View(ctx)
		if err != nil {
			return fmt.Errorf("cannot confirm that a master still has its keys: %w", err)
		}
		if promoted := t.snapshot.Node(view.Own().MasterID); promoted != nil && promoted.MasterID == owner.ID {
			return fmt.Errorf("%s has failed over to %s, which may lack keys that it had confirmed", owner, promoted)
		}
		return nil
	})...)
}

// followRedirects calls try on the master that serves key. It follows redirects and retries
// transient errors. A broken connection is never retried: the master may have failed over and
// lost writes that it had acknowledged.
func (t *target) followRedirects(ctx context.Context, key string, try func(m *master, asking bool) error) error {
	var deadline time.Time
	m, asking := t.owner(key), false
	return poll.Schedule{Interval: time.Millisecond, MaxInterval: 100 * time.Millisecond, Gentle: true}.Retry(ctx, func(time.Duration) (bool, error) {
		err := try(m, asking)
		if failure, ok := errors.AsType[*cluster.CommandError](err); !ok || failure.Node != m.conn.Address() {
			return false, err
		}
		switch address, redirected := compat.Redirect(err); {
		case redirected:
			address.Host = cmp.Or(address.Host, m.conn.Address().Host)
			if m, asking = t.masterAt(address), compat.Is(err, compat.Ask); !asking {
				t.owners[cluster.KeySlot(key)].Store(m)
			}
		case compat.Begins(err, compat.TryAgain, compat.ClusterDown, compat.Loading, compat.Busy):
			m, asking = t.owner(key), false
		default:
			return false, err
		}
		if deadline = cmp.Or(deadline, time.Now().Add(t.timeout)); time.Now().After(deadline) {
			return false, advice.Errorf("%w, for %v; see: %s", err, t.timeout, advice.Run("check", t.snapshot.Entry))
		}
		return true, err
	})
}

// run runs commands on the keys of one slot, as a transaction if there are
// several, so that a redirect applies to all of them or to none.
func (t *target) run(ctx context.Context, db int, key string, commands ...cluster.Command) cluster.Replies {
	pipeline := commands
	if len(commands) > 1 {
		pipeline = slices.Concat([]cluster.Command{{"MULTI"}}, commands, []cluster.Command{{"EXEC"}})
	}
	results := make(cluster.Replies, len(commands))
	err := t.followRedirects(ctx, key, func(m *master, asking bool) error {
		sent := pipeline
		if asking {
			sent = append([]cluster.Command{{"ASKING"}}, pipeline...)
		}
		replies := m.conn.Database(db).Pipeline(ctx, sent...)
		if last := replies[len(replies)-1]; len(commands) == 1 {
			results[0] = last
		} else {
			copy(results, last.Items())
		}
		for i, result := range results {
			if refusal, ok := result.Err.(cluster.Refusal); ok { //nolint:errorlint // Only a bare one lacks its node.
				results[i].Err = &cluster.CommandError{Node: m.conn.Address(), Command: commands[i][0], Err: refusal}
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

// slotTags returns a short hash tag for every slot.
func slotTags() []string {
	tags := make([]string, cluster.SlotCount)
	for n, left := 0, len(tags); left > 0; n++ {
		tag := strconv.Itoa(n)
		if slot := cluster.KeySlot(tag); tags[slot] == "" {
			tags[slot] = "{" + tag + "}"
			left--
		}
	}
	return tags
}
