package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/content"
	"github.com/rcm-cli/rcm/internal/server/wire"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/internal/transfer/source"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

var errSurplus = errors.New("the source does not have it")

// Copier does a mirror's work for one goroutine, on connections of its own.
type Copier struct {
	mirror  *Mirror
	worker  *worker
	sources map[sourceDatabase]*wire.Conn
	scanned bool // the keys at hand
}

type sourceDatabase struct{ server, db int }

// route is where to ask the source for a key.
type route struct {
	server int
	asking bool
}

// Copied describes the copy of a key.
type Copied struct {
	Key    string
	Bytes  int64
	Cost   time.Duration // measured for a single key, and estimated in a batch
	Stream bool
	// Unsteady means that it changed too often to be copied.
	Unsteady bool
}

// NewCopier returns a copier whose connections end with ctx.
func (m *Mirror) NewCopier(ctx context.Context) *Copier {
	return &Copier{mirror: m, worker: newWorker(ctx, nil), sources: map[sourceDatabase]*wire.Conn{}}
}

// Close closes the copier's connections.
func (c *Copier) Close() {
	c.worker.close()
	for _, conn := range c.sources {
		conn.Close()
	}
}

// Copy copies or deletes each key in every database, and describes each that the source has.
func (c *Copier) Copy(ctx context.Context, keys []string, copied func(Copied)) error {
	w := c.worker
	c.mirror.copied.add(keys)
	return c.process(ctx, keys, false, func() error {
		removed, err := w.unlink(ctx, w.selectItems(func(it *item) bool { return it.outcome == expired }))
		if err != nil {
			return err
		}
		for i := range w.items {
			it := &w.items[i]
			if it.outcome == expired || it.outcome == redirected {
				continue
			}
			if it.ttl >= 0 {
				c.mirror.sawTTL.Store(true)
			}
			unsteady := errors.Is(it.problem, errChanged)
			if unsteady {
				it.outcome, it.problem = undecided, nil
			}
			copied(Copied{Key: it.key, Bytes: max(it.size, it.usage), Cost: it.copyTime(), Stream: it.stream, Unsteady: unsteady})
		}
		w.tally.addMirrored(w.items, w.db.From, removed)
		return nil
	})
}

// CopyScanned is [Copier.Copy] for a page of [Mirror.ScanSource]. It asks for no TTL where no key
// had one when the scan began, which spares the source a third of its work. The caller must copy
// again every key that has changed since.
func (c *Copier) CopyScanned(ctx context.Context, keys []string, copied func(Copied)) error {
	c.scanned = true
	defer func() { c.scanned = false }()
	return c.Copy(ctx, keys, copied)
}

// copyTime is about how long a copy keeps the two servers busy.
func (it *item) copyTime() time.Duration {
	const perKey, perStringByte, perDumpByte = 10 * time.Microsecond, 5 * time.Nanosecond, 40 * time.Nanosecond
	switch it.form {
	case plain:
		return perKey + time.Duration(it.size)*perStringByte
	case dumped: // compressed, so its size in memory may say more
		return perKey + time.Duration(max(it.size, it.usage/2))*perDumpByte
	}
	return it.took
}

// Compare compares each key in every database, and returns how many are equal.
func (c *Copier) Compare(ctx context.Context, keys []string) (equal int64, differences []Difference, err error) {
	w := c.worker
	err = c.process(ctx, keys, true, func() error {
		ttls, err := w.askTarget(ctx, "PTTL", w.selectItems(func(it *item) bool { return it.outcome == expired }))
		for i, ttl := range ttls {
			if ttl != noSuchKey && !expiresSoon(ttl) {
				w.selected[i].problem = errSurplus
			}
		}
		for i := range w.items {
			it := &w.items[i]
			if equal += int64(oneIf(it.verified)); it.problem != nil && it.outcome != redirected {
				differences = append(differences, Difference{
					Problem: it.asProblem(w.db.From), Stream: it.stream,
					Volatile: it.volatile, Surplus: errors.Is(it.problem, errSurplus), Missing: errors.Is(it.problem, errMissing), Unproven: errors.Is(it.problem, errIncomparable),
				})
			}
		}
		return err
	})
	return equal, differences, err
}

// unlink deletes keys from the target, and returns how many it had.
func (w *worker) unlink(ctx context.Context, items []*item) (removed int64, err error) {
	if len(items) == 0 {
		return 0, nil
	}
	if err := w.room.confirm(ctx); err != nil { // the source may have evicted them
		return 0, err
	}
	// These were found missing after the batch was loaded and checked.
	if slices.ContainsFunc(items, func(it *item) bool { return it.form == single }) {
		if err := w.recheck(ctx); err != nil {
			return 0, err
		}
	}
	counts, err := w.askTarget(ctx, "UNLINK", items)
	for _, n := range counts {
		removed += n
	}
	return removed, err
}

// askTarget runs a command that answers with a number on each key.
func (w *worker) askTarget(ctx context.Context, command string, items []*item) ([]int64, error) {
	var heads []wire.Head
	send := func(conn *wire.Conn, it *item) { conn.Send(command, it.key) }
	if err := w.pipelineToMasters(ctx, items, send, func(conn *wire.Conn, _ *item) { heads = append(heads, conn.Next(command)) }); err != nil {
		return nil, err
	}
	numbers := make([]int64, len(items))
	for i, head := range heads {
		if numbers[i] = head.N; head.Err != nil {
			reply := w.target.run(ctx, w.db.To, items[i].key, cluster.Command{command, items[i].key})[0]
			if numbers[i] = reply.Int(); reply.Err != nil {
				return nil, reply.Err
			}
		}
	}
	return numbers, nil
}

// process takes the keys through the worker, and calls done after each batch. It follows the
// source's redirects, and waits while the source is busy.
func (c *Copier) process(ctx context.Context, keys []string, verifying bool, done func() error) error {
	for _, db := range c.mirror.databases {
		pending, deadline := map[route][]string{}, time.Time{}
		for _, key := range keys {
			to := route{server: c.mirror.From.Owner(key)}
			pending[to] = append(pending[to], key)
		}
		err := poll.Schedule{Interval: time.Millisecond, MaxInterval: 100 * time.Millisecond}.Retry(ctx, func(time.Duration) (bool, error) {
			var refusal error
			routes := pending
			pending = map[route][]string{}
			for from, keys := range routes {
				if err := c.connect(ctx, from, db, verifying); err != nil {
					return false, err
				}
				if err := c.worker.processPage(ctx, keys, func(err error) error {
					if err != nil {
						return err
					}
					for _, it := range c.worker.selectItems(func(it *item) bool { return it.outcome == redirected }) {
						next, err := c.reroute(from, it)
						if err != nil {
							return err
						}
						pending[next], refusal = append(pending[next], it.key), it.problem
					}
					return done()
				}); err != nil {
					return false, err
				}
			}
			timeout := c.mirror.Options.Timeout
			if deadline = cmp.Or(deadline, time.Now().Add(timeout)); refusal != nil && time.Now().After(deadline) {
				return false, fmt.Errorf("%w, for %v", refusal, timeout)
			}
			return refusal != nil, nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// connect points the worker at a database of one server.
func (c *Copier) connect(ctx context.Context, from route, db Database, verifying bool) error {
	m, w, name := c.mirror, c.worker, sourceDatabase{from.server, db.From}
	server := m.From.Servers[from.server]
	conn := server.Database(db.From).WithTimeout(m.Options.Timeout)
	if c.sources[name] == nil {
		dialled, err := m.dial(ctx, conn)
		if err != nil {
			return err
		}
		c.sources[name] = dialled
	}
	run := conn.Pipeline
	if from.asking {
		run = asking(conn)
	}
	permanent, _ := m.permanent.Load(name)
	w.source = sourceConn{c.sources[name], from.asking}
	w.pass = &pass{
		job: m.job, db: db, server: conn, from: content.Server{Run: run, Version: server.Info.Version()},
		clustered: m.Source.Kind == source.Cluster, verifying: verifying, mirroring: true, room: m.rooms[from.server],
		recheck:   func(ctx context.Context) error { return server.Recheck(ctx, m.Options.Timeout) },
		permanent: c.scanned && permanent == true && !m.sawTTL.Load(),
	}
	return nil
}

func (c *Copier) reroute(from route, it *item) (route, error) {
	l := c.mirror.From
	address, isRedirect := compat.Redirect(it.problem)
	if !isRedirect {
		return route{server: l.Owner(it.key)}, nil
	}
	address.Host = cmp.Or(address.Host, l.Servers[from.server].Address().Host)
	to := route{l.Find(address), compat.Begins(it.problem, compat.Ask)}
	if to.server < 0 {
		return to, layout.ChangedError(fmt.Sprintf("%s is taking over slots", address))
	}
	return to, nil
}

// putOff leaves a key for the copier to try again, if err is the source's redirect or passing
// refusal. It returns any other error.
func (w *worker) putOff(it *item, err error) error {
	failure, isCommand := errors.AsType[*cluster.CommandError](err)
	if !w.mirroring || !isCommand || failure.Node != w.server.Address() ||
		!compat.Begins(err, compat.Moved, compat.Ask, compat.TryAgain, compat.ClusterDown, compat.Busy) {
		return err
	}
	it.outcome, it.problem = redirected, err
	return nil
}
