// Package replicas paces writes to a master so that its replicas keep up, and checks that they hold its keys.
package replicas

import (
	"context"
	"errors"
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
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	// DefaultBufferLimit is the servers' default client-output-buffer-limit for replicas.
	DefaultBufferLimit = 256 << 20
	// In bytes per second: an upper bound on a master's input, and a low estimate of a replica's.
	fastestMaster, slowestLink = 1 << 30, 1 << 20
	// A manual failover, and SETSLOT on Valkey, time out on a replica that is far behind.
	maxLag = 8 << 20
	// A replica that answers is given up on after this long without progress, or the time of a large full sync.
	maxStall, maxSyncWait = 30 * time.Second, 30 * time.Minute
	syncTries             = 3
)

// Notes is where a watch reports. It may say the same thing more than once.
type Notes struct {
	Waiting func(text string)
	// Skipped names a replica that is not known to have the keys.
	Skipped func(text string)
}

var unnoted = Notes{Waiting: func(string) {}, Skipped: func(string) {}}

// Watch follows the replicas of one shard. It is safe for concurrent use, except for [Watch.Follow].
type Watch struct {
	// MasterTimeout replaces the client's timeout for the master, if it is set.
	MasterTimeout time.Duration
	// DropHanging makes it forget a silent replica, each look at which stalls the writers for a timeout.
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

// budgetUnder returns half of the replicas' limit. The rest is for lag, clients' writes and wrong estimates.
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
	return w.awaitLag(ctx, w.budget/2)
}

// CatchUp returns once every replica that answers has run all that the master has
// been given.
func (w *Watch) CatchUp(ctx context.Context) error {
	_, err := w.CountCaughtUp(ctx)
	return err
}

// CountCaughtUp is [Watch.CatchUp], and returns the number of those replicas.
func (w *Watch) CountCaughtUp(ctx context.Context) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	ready, err := w.catchUp(ctx)
	return len(ready), err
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

type reading struct {
	*cluster.Node
	info    cluster.Info
	err     error
	offset  int64
	linked  bool
	syncing bool
}

func (w *Watch) awaitLag(ctx context.Context, maxBytes int64) error {
	_, err := w.await(ctx, func(masterOffset int64) int64 { return masterOffset - maxBytes })
	return err
}

func (w *Watch) catchUp(ctx context.Context) ([]*cluster.Node, error) {
	first := int64(-1)
	return w.await(ctx, func(masterOffset int64) int64 {
		if first < 0 || masterOffset < first { // it is lower after a restart
			first = masterOffset
		}
		return first
	})
}

func (w *Watch) await(ctx context.Context, goal func(masterOffset int64) int64) (ready []*cluster.Node, err error) {
	if w.DropHanging {
		w.replicas = slices.DeleteFunc(w.replicas, func(n *cluster.Node) bool { return w.hanging[n.ID] })
	}
	if len(w.replicas) == 0 || w.failure != nil {
		return nil, w.failure
	}
	offsets, progressed := map[cluster.NodeID]int64{}, map[cluster.NodeID]time.Time{}
	var syncsBefore int64
	err = poll.Schedule{Interval: 2 * time.Millisecond, MaxInterval: 200 * time.Millisecond}.Retry(ctx, func(waited time.Duration) (bool, error) {
		master, readings, err := w.read(ctx)
		if err != nil {
			return false, err
		}
		if len(offsets) == 0 {
			syncsBefore = master.Int("sync_full")
		}
		masterOffset := master.Int("master_repl_offset")
		wanted, syncsFail := goal(masterOffset), master.Int("sync_full")-syncsBefore > syncTries*int64(len(w.replicas))
		ready = nil
		for _, r := range readings {
			if last, seen := offsets[r.ID]; !seen || r.offset != last || r.syncing {
				offsets[r.ID], progressed[r.ID] = r.offset, time.Now()
			}
			switch {
			case r.linked && r.offset >= wanted:
				ready = append(ready, r.Node)
			case time.Since(progressed[r.ID]) > maxStall || waited > maxSyncWait || syncsFail:
				w.failure = fmt.Errorf("%s does not keep up with its master %s: %s after %v; see its log",
					r.Node, w.master, r.describe(masterOffset), waited.Round(time.Second))
			case waited > 2*time.Second:
				w.notes.Waiting(fmt.Sprintf("Waiting for %s to catch up with its master %s.", r.Node, w.master))
			}
		}
		if len(ready) == len(readings) {
			w.lastCheck = time.Now()
		}
		return len(ready) < len(readings) && w.failure == nil, w.failure
	})
	if err != nil {
		return nil, err
	}
	return ready, nil
}

func (r reading) describe(masterOffset int64) string {
	switch {
	case r.err != nil:
		return "it " + nodestate.OfError(r.err).String()
	case r.syncing:
		return "it is still in a full sync"
	case !r.linked:
		return "its link is still down"
	}
	return fmt.Sprintf("it is still %s behind", phrase.Bytes(masterOffset-r.offset))
}

// read returns the master's INFO, and the replicas to wait for. It asks them for
// their offsets directly, since they tell their master only once a second.
func (w *Watch) read(ctx context.Context) (cluster.Info, []reading, error) {
	all := cluster.AskAll(append([]*cluster.Node{w.master}, w.replicas...), func(node *cluster.Node) reading {
		r, conn := reading{Node: node}, w.conn(node)
		for range 2 { // one broken connection does not mean that the node is down
			if r.info, r.err = conn.Info(ctx, "server", "persistence", "stats", "replication"); nodestate.OfError(r.err) != nodestate.Down {
				break
			}
		}
		return r
	})
	master := all[0]
	switch {
	case ctx.Err() != nil:
		return nil, nil, context.Cause(ctx)
	case cluster.Unavailable(master.err):
		w.notes.Skipped(fmt.Sprintf("INFO is denied or renamed on %s, so its replicas are not known to have the keys", w.master))
		return nil, nil, nil
	case master.err != nil:
		return nil, nil, master.err
	case master.info["role"] != "master":
		return nil, nil, fmt.Errorf("%s %w", w.master, ErrDemoted)
	}
	var counted []reading
	for _, r := range all[1:] {
		r.offset, w.hanging[r.ID] = r.info.Int("slave_repl_offset"), errors.Is(r.err, cluster.ErrNoReply)
		r.linked = r.info["master_link_status"] == "up" && r.info["master_replid"] == master.info["master_replid"]
		r.syncing = !r.linked && (r.info["master_sync_in_progress"] == "1" || r.info["loading"] == "1" ||
			nodestate.OfError(r.err) == nodestate.Loading || isInFullSync(master.info))
		switch state := nodestate.OfError(r.err); {
		case state == nodestate.Down || cluster.Unavailable(r.err):
			w.notes.Skipped(fmt.Sprintf("%s, a replica of %s, %s, so it is not known to have the keys", r.Node, w.master, state))
		case !r.linked && w.hasLeft(ctx, r.Node):
		case r.linked || slices.Contains(w.online, r.ID):
			if err := w.checkRejected(ctx, r); err != nil {
				return nil, nil, err
			}
			counted = append(counted, r)
		}
	}
	return master.info, counted, nil
}

// hasLeft reports, and notes, that a replica now follows a master of another shard.
func (w *Watch) hasLeft(ctx context.Context, replica *cluster.Node) bool {
	view, err := w.conn(replica).View(ctx)
	if err != nil {
		return false
	}
	master := view.Member(view.Own().MasterID)
	return master != nil && w.noteIfLeft(replica, master.ID, master.Address)
}

func (w *Watch) noteIfLeft(replica *cluster.Node, master cluster.NodeID, at cluster.Address) bool {
	// During a failover, a replica may still follow another member of its shard.
	left := master != w.master.ID && !slices.Contains(w.online, master)
	if left {
		w.notes.Skipped(fmt.Sprintf("%s has become a replica of %s, so it does not have the keys of %s", replica, at, w.master))
	}
	return left
}

// isInFullSync reads the master's INFO, since a replica reports a sync only once the first byte arrives.
func isInFullSync(master cluster.Info) bool {
	return slices.ContainsFunc(nodestate.ReplicaStates(master), func(state string) bool { return state != "online" })
}
