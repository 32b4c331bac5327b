package transfer

import (
	"context"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/server/wire"
)

const (
	// The source builds a batch's replies in its own memory, so batches start
	// small and grow only once the values prove to be small.
	firstBatchKeys = 8
	maxBatchKeys   = 1000

	// arenaBytes is all the memory that a worker has for values. A larger value
	// is streamed.
	arenaBytes = 2 << 20
)

type form uint8

const (
	unread form = iota
	plain       // a string, as GET returns it
	dumped      // as DUMP returns it
	single      // left to copySingly
)

type outcome uint8

const (
	undecided outcome = iota
	copied
	present
	skipped
	expired
	failed
	redirected // or put off, by the source of a mirror
)

// item is a key that is being copied.
type item struct {
	key    string
	form   form
	value  []byte // in the worker's arena
	size   int64
	usage  int64 // of memory on the source, if known
	ttl    int64 // as PTTL gave it
	readAt int64 // by the job's clock, just before PTTL
	master *master

	exists  bool // the target has a key of this name
	refused bool // the target does not take its dump
	outcome outcome
	problem error

	stream bool          // known only to a mirror
	took   time.Duration // in copySingly

	incomplete bool // the copy lacks some of its state
	volatile   bool // see [Difference]

	verified, different, deleted bool
}

func (it *item) asProblem(db int) Problem {
	return Problem{Key: it.key, Database: db, Reason: it.problem.Error()}
}

func (it *item) inBatch() bool {
	return (it.form == plain || it.form == dumped) && it.outcome != redirected
}

// onTarget reports whether the target is known to hold the key.
func (it *item) onTarget() bool { return it.outcome == copied || it.outcome == present }

// worker takes batches through a pass, on connections of its own.
type worker struct {
	*pass
	stopping context.Context //nolint:containedctx // It lives as long as the worker.

	source      sourceConn
	watchConn   sourceConn // watches a key that is being moved
	masterConns map[masterDatabase]*wire.Conn

	free       int64 // the source's headroom, when the batch was loaded
	batchKeys  int
	items      []item
	selected   []*item
	arena      []byte
	scratch    []byte
	oldVersion bool // the target has refused the version of a dump
}

type masterDatabase struct {
	*master
	db int
}

func newWorker(stopping context.Context, p *pass) *worker {
	return &worker{pass: p, stopping: stopping, batchKeys: firstBatchKeys, masterConns: map[masterDatabase]*wire.Conn{}}
}

func (w *worker) close() {
	for _, conn := range w.masterConns {
		conn.Close()
	}
	for _, conn := range []*wire.Conn{w.source.Conn, w.watchConn.Conn} {
		if conn != nil {
			conn.Close()
		}
	}
}

func (w *worker) masterConn(ctx context.Context, m *master) (*wire.Conn, error) {
	name := masterDatabase{m, w.db.To}
	if w.masterConns[name] == nil {
		conn, err := w.dial(ctx, m.conn.Database(w.db.To))
		if err != nil {
			return nil, err
		}
		w.masterConns[name] = conn
	}
	return w.masterConns[name], nil
}

// selectItems returns the batch's items that keep accepts. The next call reuses the slice.
func (w *worker) selectItems(keep func(*item) bool) []*item {
	w.selected = w.selected[:0]
	for i := range w.items {
		if keep(&w.items[i]) {
			w.selected = append(w.selected, &w.items[i])
		}
	}
	return w.selected
}

// processPage takes keys through in batches. It gives each batch's error to done, which may
// read the worker's items and returns the error to stop with.
func (w *worker) processPage(ctx context.Context, keys []string, done func(error) error) (err error) {
	if w.source.Conn == nil && len(keys) > 0 {
		if w.source.Conn, err = w.dial(ctx, w.server); err != nil {
			return err
		}
	}
	if w.arena == nil && len(keys) > 0 {
		w.arena = make([]byte, 0, arenaBytes)
	}
	for len(keys) > 0 {
		if w.stopping.Err() != nil {
			return context.Cause(w.stopping)
		}
		// SCAN returns a few more keys than it is asked for.
		n := len(keys)
		if n > w.batchKeys+w.batchKeys/8 {
			n = w.batchKeys
		}
		postponed, err := w.load(ctx, keys[:n])
		if err != nil {
			return err
		}
		if keys = keys[n:]; len(postponed) > 0 {
			keys = slices.Concat(postponed, keys)
		}
		if err := done(w.processBatch(ctx)); err != nil {
			return err
		}
	}
	return nil
}

// processBatch pipelines as many of the loaded items as it can, and copies the rest singly.
func (w *worker) processBatch(ctx context.Context) error {
	bytes := len(w.arena)
	for i := range w.items {
		bytes += len(w.items[i].key)
	}
	if err := w.throttle(w.stopping, bytes); err != nil {
		return err
	}
	steps := []func(context.Context) error{w.store, w.compare, w.awaitReplicas, w.confirmStored, w.remove}
	if w.verifying {
		steps = steps[1:2]
	}
	for _, step := range steps {
		if err := step(ctx); err != nil {
			return err
		}
	}
	for _, it := range w.selectItems(w.isPending) {
		if w.stopping.Err() != nil {
			return context.Cause(w.stopping)
		}
		start := time.Now()
		if err := w.copySingly(ctx, it); err != nil {
			return err
		}
		it.took = time.Since(start)
	}
	return nil
}

func (w *worker) isPending(it *item) bool {
	return it.outcome == undecided || w.Options.Move && it.onTarget() && !it.deleted
}
