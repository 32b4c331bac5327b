// Package replicas paces rcm's writes to a master so that its replicas keep up,
// and checks that they hold the same keys.
package replicas

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	// DefaultBufferLimit is the servers' default client-output-buffer-limit for replicas.
	DefaultBufferLimit = 256 << 20
	// In bytes per second: an upper bound on a master's input, and a low estimate of a replica's.
	fastestMaster, slowestLink = 1 << 30, 1 << 20
	// A manual failover, and SETSLOT on Valkey, time out on a replica that is far behind.
	maxLag = 8 << 20
)

// Notes is where a watch reports. It may say the same thing more than once.
type Notes struct {
	Waiting func(text string)
	// Skipped names a replica that is not known to have the keys.
	Skipped func(text string)
}

var unnoted = Notes{Waiting: func(string) {}, Skipped: func(string) {}}

// Watch follows the replicas of one shard. Between calls of [Watch.Follow], it is
// safe for concurrent use.
type Watch struct {
	// MasterTimeout replaces the client's timeout for the master, if it is set.
	MasterTimeout time.Duration
	// DropHanging makes [Watch.Pace] forget a replica that has not replied. Otherwise each look
	// at it holds up the writers for a whole timeout.
	DropHanging bool

	client *cluster.Client
	notes  Notes
	// online are the nodes that are waited for if their link breaks. The first is the original master.
	online   []cluster.NodeID
	budget   int64
	inFlight *semaphore.Weighted

	master   *cluster.Node
	replicas []*cluster.Node

	mu        sync.Mutex // held while waiting, so that all writers wait
	lastCheck time.Time
	rejected  map[string]int64 // each replica's count of rejected commands when first seen, by run ID
	hanging   map[cluster.NodeID]bool
	confirmed []*cluster.Node // by the last Confirm
	failure   error           // once there is one, nothing is waited for again
}

// NewWatch starts to watch a master's shard.
func NewWatch(ctx context.Context, client *cluster.Client, s *cluster.Snapshot, master *cluster.Node, notes Notes) *Watch {
	w := newWatch(client, master, notes)
	w.Follow(s, master)
	for _, replica := range w.replicas {
		if link, _ := nodestate.LinkOf(s, replica); link == nodestate.LinkUp || link == nodestate.LinkSyncing {
			w.online = append(w.online, replica.ID)
		} else if link == nodestate.LinkDown {
			notes.Skipped(fmt.Sprintf("%s has no link to its master %s, so it gets the keys only when that is mended", replica, master))
		}
	}
	if len(w.replicas) > 0 {
		const setting = "client-output-buffer-limit"
		settings, _ := client.Conn(master).Config(ctx, setting) // if this fails, the default is the best guess
		w.budget = budgetUnder(settings[setting])
	}
	w.inFlight = semaphore.NewWeighted(w.budget)
	return w
}

func newWatch(client *cluster.Client, master *cluster.Node, notes Notes, replicas ...*cluster.Node) *Watch {
	return &Watch{
		client: client, notes: notes, master: master, replicas: replicas, online: []cluster.NodeID{master.ID},
		budget: math.MaxInt64, rejected: map[string]int64{}, hanging: map[cluster.NodeID]bool{},
	}
}

// budgetUnder returns half of the replicas' limit, given the whole setting. The
// rest is for lag, clients' writes and wrong estimates.
func budgetUnder(setting string) int64 {
	words := strings.Fields(setting)
	class := slices.IndexFunc(words, func(word string) bool { return word == "slave" || word == "replica" })
	if class < 0 || class+3 >= len(words) {
		return DefaultBufferLimit / 2
	}
	number := func(i int) int64 {
		n, _ := strconv.ParseInt(words[class+i], 10, 64) // the server writes them
		return n
	}
	hard, soft, softSeconds := number(1), number(2), number(3)
	budget := int64(4 * DefaultBufferLimit)
	if hard > 0 {
		budget = hard / 2
	}
	if soft > 0 {
		budget = min(budget, soft/2+softSeconds*slowestLink)
	}
	return max(budget, 1)
}

// Follow takes the shard's roles from a newer snapshot, and reports any replica that has left the shard.
func (w *Watch) Follow(s *cluster.Snapshot, master *cluster.Node) {
	w.master, w.replicas = master, s.Replicas(master.ID)
	for _, id := range w.online {
		if n := s.Node(id); n != nil && n.IsReplica() && s.Node(n.MasterID) != nil {
			w.noteIfLeft(n, n.MasterID, s.Node(n.MasterID).Address)
		}
	}
}

func (w *Watch) conn(node *cluster.Node) cluster.Conn {
	if node == w.master && w.MasterTimeout > 0 {
		return w.client.Conn(node).WithTimeout(w.MasterTimeout)
	}
	return w.client.Conn(node)
}

// Budget returns how many bytes the master may be given before its replicas have to
// catch up. It is [math.MaxInt64] for a master without replicas.
func (w *Watch) Budget() int64 { return w.budget }

// Admit waits until the master may be given so many bytes, which count against the
// budget until release.
func (w *Watch) Admit(ctx context.Context, bytes int64) (release func(), err error) {
	bytes = min(bytes, w.budget)
	if w.inFlight.Acquire(ctx, bytes) != nil {
		return nil, context.Cause(ctx)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if err := w.awaitLag(ctx, min(w.budget/4, maxLag)); err != nil {
		w.inFlight.Release(bytes)
		return nil, err
	}
	return func() { w.inFlight.Release(bytes) }, nil
}

// Pace waits while a replica is far behind. It may be called before every small
// write, since it asks the nodes only as often as the budget could run out.
func (w *Watch) Pace(ctx context.Context) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if time.Since(w.lastCheck).Seconds()*fastestMaster < float64(w.budget/2) {
		return w.failure
	}
	if w.DropHanging {
		w.replicas = slices.DeleteFunc(w.replicas, func(n *cluster.Node) bool { return w.hanging[n.ID] })
	}
	return w.awaitLag(ctx, w.budget/2)
}

// CatchUp returns once every replica that answers has run all that the master has
// been given.
func (w *Watch) CatchUp(ctx context.Context) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	_, err := w.catchUp(ctx)
	return err
}

// CatchUpAll is [Watch.CatchUp], and fails if a replica does not answer or has no link.
func (w *Watch) CatchUpAll(ctx context.Context) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	ready, err := w.catchUp(ctx)
	for _, replica := range w.replicas {
		// Where the master denies INFO, nothing can be known, and a note has said so.
		if err == nil && !slices.Contains(ready, replica) && w.master.Info["role"] != "" {
			err = fmt.Errorf("%s, a replica of %s, does not answer or has no link to it", replica, w.master)
		}
	}
	return err
}

// Unconfirmed fails if the last [Watch.Confirm] found the keys on no replica, although the master
// has one that was linked at the start.
func (w *Watch) Unconfirmed() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	silent := slices.IndexFunc(w.replicas, func(n *cluster.Node) bool { return slices.Contains(w.online, n.ID) })
	if len(w.confirmed) > 0 || silent < 0 || w.master.Info["role"] == "" { // without INFO nothing can be known
		return nil
	}
	return fmt.Errorf("no replica of %s is known to have the keys, so a failover there could lose them; bring %s back", w.master, w.replicas[silent])
}

// ConfirmOne fails unless a replica catches up with its master and has as many keys in each slot.
func ConfirmOne(ctx context.Context, client *cluster.Client, s *cluster.Snapshot, replica *cluster.Node) error {
	master := s.Node(replica.MasterID)
	w := NewWatch(ctx, client, s, master, unnoted)
	w.replicas = []*cluster.Node{replica}
	if err := w.CatchUpAll(ctx); err != nil {
		return err
	}
	return w.Confirm(ctx, master.Slots)
}

// Confirm is [Watch.CatchUp], and also fails if a replica has fewer keys in the slots.
// After a failover it fails on more keys too: Redis 7.0 does not replicate the deletion
// of a slot's keys, so that is the only sign of a promoted replica that has dropped some.
func (w *Watch) Confirm(ctx context.Context, slots cluster.SlotSet) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	linked, err := w.catchUp(ctx)
	w.confirmed = linked
	for _, replica := range linked {
		var d nodestate.Divergence
		if d, err = w.compare(ctx, replica, slots); err != nil {
			return err
		}
		if d.Missing > 0 {
			return &DivergedError{replica, w.master, d}
		}
		if d.Extra > 0 && w.master.ID != w.online[0] {
			return fmt.Errorf("%s took over during the move, and lacks %s in %s that its replica %s still has; "+
				"run BGSAVE on that replica before it next syncs, and copy the keys back from its RDB file", w.master, phrase.Count(d.Extra, "key"), phrase.Slots(d.Slots), replica)
		}
	}
	return err
}
