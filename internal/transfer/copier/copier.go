package copier

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/content"
	"github.com/rcm-cli/rcm/internal/server/keyname"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/server/wire"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/internal/transfer/target"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Database is a database of the source, and the one on the target to which it goes.
type Database struct{ From, To int }

// Route says where a job's copiers find the keys that they are given, and whom they tell.
type Route struct {
	*Job
	Sources   []*Source
	Layout    *layout.Layout // finds a key among the sources, which are its servers; a mirror with it follows redirects
	Databases []Database     // in which each name is looked up
	// Peers are the servers of the target, for a read-only job. Its replies must fit their headroom too.
	Peers []*Source
	// NoTTLs says that neither side had a key with a TTL when a comparison began, so no string is asked for one.
	NoTTLs bool
	// Report gets each batch once it is copied or compared, and must not keep the slice.
	Report func(batch []Item, compared bool)

	// sawTTL means that a mirror has copied a key with a TTL. From then on, a scan must read
	// TTLs too, or it could come after that copy and remove the TTL.
	sawTTL atomic.Bool
}

// Copier copies or compares keys for one goroutine, on connections of its own.
type Copier struct {
	*Route
	stopping context.Context //nolint:containedctx // It lives as long as the copier.

	conns      map[link]*wire.Conn
	batchKeys  int  // the size of the next batch
	oldVersion bool // the target has refused the version of a dump

	// The page that is being worked on.
	comparing, scanned bool
	db                 Database
	pending            map[origin][]string // the names that are still to be read
	refusal            error               // why the source has put off some of those
	differing          []Item

	// The server from which it is being read.
	server *Source
	conn   sourceConn
	from   content.Server

	// The batch.
	items    []Item
	free     int64  // the server's headroom, when the batch was read
	arena    []byte // the values
	selected []*Item
	scratch  []byte
}

type origin struct {
	source int // an index into Route.Sources
	asking bool
}

// New returns a copier that starts no batch once stopping has ended.
func New(stopping context.Context, route *Route) *Copier {
	return &Copier{Route: route, stopping: stopping, batchKeys: firstBatchKeys, conns: map[link]*wire.Conn{}}
}

// Close closes the copier's connections.
func (c *Copier) Close() {
	for _, conn := range c.conns {
		conn.Close()
	}
}

// Copy brings the keys to the target, and reports each one's problem. It fails only if the job must stop.
func (c *Copier) Copy(ctx context.Context, keys []string) error {
	c.comparing, c.scanned = false, false
	return c.process(ctx, keys)
}

// CopyScanned is [Copier.Copy] for a mirror's scan that began after [Source.ReadKeyspace]. It asks
// for no TTL in a database that had none then, which spares the source a third of its work.
func (c *Copier) CopyScanned(ctx context.Context, keys []string) error {
	c.comparing, c.scanned = false, true
	return c.process(ctx, keys)
}

// Compare returns the items of the keys that differ or cannot be compared. It changes none of
// them, but unless it is read-only may restore a module's value into a draft key on the target, to dump it there.
func (c *Copier) Compare(ctx context.Context, keys []string) (differing []Item, err error) {
	c.comparing, c.scanned, c.differing = true, false, nil
	err = c.process(ctx, keys)
	return c.differing, err
}

// A step takes the items of a batch that the steps before it have left undecided, or made ready for it.
type step func(context.Context) error

func (c *Copier) steps() []step {
	switch {
	case c.options.ReadOnly:
		return []step{c.sizeOnTarget, c.readBack, c.compareTogether, c.finishSingly, c.reroute, c.findSurplus}
	case c.comparing && c.options.Mirror:
		return []step{c.readBack, c.finishSingly, c.reroute, c.findSurplus}
	case c.comparing:
		return []step{c.readBack, c.finishSingly}
	case c.options.Mirror:
		return []step{c.store, c.finishSingly, c.reroute, c.deleteSurplus}
	case c.options.Move:
		return []step{c.store, c.readBack, c.confirmStored, c.deleteMoved, c.finishSingly}
	}
	return []step{c.store, c.readBack, c.finishSingly}
}

// process takes the keys through in every database. A mirror asks again, up to the timeout, for
// those that the source has redirected or was too busy for.
func (c *Copier) process(ctx context.Context, keys []string) error {
	if slices.ContainsFunc(keys, keyname.IsToken) { // they are no data
		keys = slices.DeleteFunc(slices.Clone(keys), keyname.IsToken)
	}
	return list.Try(c.Databases, func(db Database) error {
		var deadline time.Time
		c.db, c.pending = db, c.locate(keys)
		return poll.Schedule{Interval: time.Millisecond, MaxInterval: 100 * time.Millisecond}.Retry(ctx, func(time.Duration) (bool, error) {
			due := c.pending
			c.pending, c.refusal = map[origin][]string{}, nil
			for from, keys := range due {
				if err := c.processFrom(ctx, from, keys); err != nil {
					return false, err
				}
			}
			if deadline = cmp.Or(deadline, time.Now().Add(c.options.Timeout)); c.refusal != nil && time.Now().After(deadline) {
				return false, fmt.Errorf("%w, for %v", c.refusal, c.options.Timeout)
			}
			return c.refusal != nil, nil
		})
	})
}

func (c *Copier) locate(keys []string) map[origin][]string {
	if len(c.Sources) == 1 && len(keys) > 0 {
		return map[origin][]string{{}: keys}
	}
	located := map[origin][]string{}
	for _, key := range keys {
		from := origin{source: c.Layout.Owner(key)}
		located[from] = append(located[from], key)
	}
	return located
}

func (c *Copier) processFrom(ctx context.Context, from origin, keys []string) (err error) {
	c.server, c.conn.asking = c.Sources[from.source], from.asking
	c.from = content.Server{Run: pipeline.Coalesce(pipeline.Runner(c.server.Database(c.db.From), from.asking)), Version: c.server.version}
	if c.conn.Conn, err = c.open(ctx, link{source: c.server, db: c.db.From}); err != nil {
		return err
	}
	for len(keys) > 0 {
		if c.stopping.Err() != nil {
			return context.Cause(c.stopping)
		}
		if keys, err = c.read(ctx, keys); err != nil {
			return err
		}
		if err = c.throttle(c.stopping, c.batchSize()); err == nil {
			err = list.Try(c.steps(), func(s step) error { return s(ctx) })
		}
		// A batch that broke off has still copied some keys. A mirror starts over, and must not take it for done.
		if err == nil || !c.options.Mirror {
			c.Report(c.items, c.comparing)
		}
		if err != nil {
			return err
		}
		for _, it := range c.selectItems(func(it *Item) bool { return c.comparing && it.Problem != nil }) {
			c.differing = append(c.differing, *it)
		}
	}
	return nil
}

// selectItems returns the batch's items that keep accepts. The next call reuses the slice.
func (c *Copier) selectItems(keep func(*Item) bool) []*Item {
	c.selected = c.selected[:0]
	for i := range c.items {
		if keep(&c.items[i]) {
			c.selected = append(c.selected, &c.items[i])
		}
	}
	return c.selected
}

// putOff marks a mirror's item for [Copier.reroute] after a redirect or a passing refusal, and returns other errors.
func (c *Copier) putOff(it *Item, err error) error {
	failure, isCommand := errors.AsType[*cluster.CommandError](err)
	if !c.options.Mirror || c.Layout == nil || !isCommand || failure.Node != c.server.Address() ||
		!compat.Begins(err, compat.Moved, compat.Ask, compat.TryAgain, compat.ClusterDown, compat.Busy) {
		return err
	}
	it.Outcome, it.Problem = redirected, err
	return nil
}

// reroute takes the items that were put off out of the batch, and queues their names again.
func (c *Copier) reroute(context.Context) error {
	for _, it := range c.selectItems(func(it *Item) bool { return it.Outcome == redirected }) {
		next := origin{source: c.Layout.Owner(it.Key)}
		if address, isRedirect := compat.Redirect(it.Problem); isRedirect {
			address.Host = cmp.Or(address.Host, c.server.Address().Host)
			next = origin{c.Layout.Find(address), compat.Begins(it.Problem, compat.Ask)}
			if next.source < 0 {
				return layout.ChangedError(fmt.Sprintf("%s is taking over slots", address))
			}
		}
		c.pending[next], c.refusal = append(c.pending[next], it.Key), it.Problem
	}
	c.items = slices.DeleteFunc(c.items, func(it Item) bool { return it.Outcome == redirected })
	return nil
}

// link names one of a copier's connections: to a source, or else to a master.
type link struct {
	source   *Source
	master   *target.Master
	db       int
	watching bool // it is for WATCH on a key that is being moved
}

func (c *Copier) open(ctx context.Context, l link) (conn *wire.Conn, err error) {
	if conn = c.conns[l]; conn != nil {
		return conn, nil
	}
	if l.source != nil {
		conn, err = wire.DialKeptAlive(ctx, l.source.Database(l.db), c.options.Timeout)
	} else {
		conn, err = c.target.Dial(ctx, l.master, l.db)
	}
	if err == nil {
		c.conns[l] = conn
	}
	return conn, err
}

// pipeline sends the items' commands to all their masters at once, and then reads the replies.
func (c *Copier) pipeline(ctx context.Context, items []*Item, send, receive func(*wire.Conn, *Item)) error {
	for _, it := range items {
		conn, err := c.open(ctx, link{master: it.Master, db: c.db.To})
		if err != nil {
			return err
		}
		send(conn, it)
	}
	for _, conn := range c.conns {
		conn.Flush()
	}
	for _, it := range items {
		receive(c.conns[link{master: it.Master, db: c.db.To}], it)
	}
	for l, conn := range c.conns {
		if err := conn.Err(); err != nil && l.master != nil {
			return err
		}
	}
	return nil
}
