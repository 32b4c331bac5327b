package transfer

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"slices"
	"strconv"
	"time"

	"github.com/rcm-cli/rcm/internal/compat"
	"github.com/rcm-cli/rcm/internal/transfer/content"
	"github.com/rcm-cli/rcm/internal/transfer/rdb"
	"github.com/rcm-cli/rcm/internal/transfer/wire"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// draftLife is the TTL of a draft key, so that it goes away if rcm is killed.
const draftLife = 10 * time.Minute

var errNoDump = errors.New("the value cannot travel as a dump")

// write puts one value on the target: as a dump if it can, since that is exact
// and atomic, and otherwise by type.
func (w *worker) write(ctx context.Context, it *item, kind string, replace bool) error {
	// Making a dump stalls the source, so none is made that would not fit.
	for !it.refused && (it.usage <= w.target.maxArgument || !content.Readable(kind)) {
		sentOldVersion := w.oldVersion
		err := w.target.followRedirects(ctx, it.key, func(m *master, asking bool) error { return w.streamDump(ctx, it, m, asking, replace) })
		if compat.Is(err, compat.KeyExists) {
			return errChanged
		}
		it.refused = errors.Is(err, errNoDump) || w.refusesDump(err, sentOldVersion)
		if !it.refused && !compat.Is(err, compat.DumpTooNew) {
			return err
		}
	}
	return w.rebuild(ctx, it, replace)
}

// streamDump streams a dump from the source into RESTORE.
func (w *worker) streamDump(ctx context.Context, it *item, m *master, asking, replace bool) error {
	conn, err := w.masterConn(ctx, m)
	if err != nil {
		return err
	}
	w.source.Send("PTTL", it.key)
	w.source.Send("DUMP", it.key)
	it.readAt = w.now()
	before, dump := w.source.Next("PTTL"), w.source.Next("DUMP")
	if before.Err != nil || dump.Kind != wire.Bulk {
		return cmp.Or(before.Err, dump.Err, errGone)
	}
	it.ttl, it.size = before.N, dump.N
	if err := w.reserveForDump(ctx, it, m); err != nil {
		w.source.Skip(dump.N)
		return err
	}
	defer m.release(it.cost())
	ttl, live := it.timeLeft(w.now())
	if !live {
		w.source.Skip(dump.N)
		return errGone
	}

	if asking {
		conn.Send("ASKING")
	}
	conn.Begin(2+oneIf(replace), "RESTORE", it.key)
	conn.Int(ttl)
	if err := conn.Stream(dump.N, func(to io.Writer) error { return w.copyDump(to, dump.N) }); err != nil {
		return err
	}
	if replace {
		conn.Text("REPLACE")
	}
	if asking {
		conn.Outcome("ASKING")
	}
	return conn.Outcome("RESTORE").Err
}

// reserveForDump waits for the rate limit and reserves memory for a dump.
func (w *worker) reserveForDump(ctx context.Context, it *item, m *master) error {
	switch {
	case it.ttl == noSuchKey:
		return errChanged
	case it.size > w.target.maxArgument || it.size <= rdb.FooterSize:
		return errNoDump
	}
	// The wait comes first, because a TTL starts only once RESTORE is complete.
	if err := w.throttle(w.stopping, int(it.size)); err != nil {
		return err
	}
	return m.reserve(ctx, it.cost())
}

func (w *worker) copyDump(to io.Writer, size int64) error {
	var encoding [1]byte
	var sum rdb.Checksum
	if _, err := io.ReadFull(w.source, encoding[:]); err != nil {
		return err
	}
	oldVersion, body := w.oldVersion && rdb.Portable(encoding[0]), to
	if oldVersion {
		body = io.MultiWriter(to, &sum)
	}
	_, _ = body.Write(encoding[:]) // a failure would repeat below
	if _, err := io.CopyN(body, w.source, size-1-rdb.FooterSize); err != nil {
		return err
	}
	var footer [rdb.FooterSize]byte
	if w.source.Fill(footer[:]); oldVersion {
		footer = sum.OldestFooter()
	}
	_, err := to.Write(footer[:])
	return cmp.Or(w.source.Err(), err)
}

// rebuild copies a value with the commands of its type into a draft key in the same slot, and
// renames that once it is complete.
func (w *worker) rebuild(ctx context.Context, it *item, replace bool) (err error) {
	if err := watch(w.source, it.key); err != nil {
		return err
	}
	// What was seen before the watch may be out of date.
	kind, err := w.readMetadata(ctx, it)
	if err != nil {
		return err
	}
	d := &draft{worker: w, name: w.tags()[cluster.KeySlot(it.key)] + "rcm-draft-" + rand.Text()}
	defer func() {
		if err != nil && d.chunks > 0 {
			d.discard(ctx)
		}
	}()

	reads := 0
	from := content.Server{Version: w.from.Version, Run: func(ctx context.Context, commands ...cluster.Command) cluster.Replies {
		reads++
		return w.from.Run(ctx, commands...)
	}}
	err = content.Rebuild(ctx, from, it.key, kind, content.Draft{
		Key: d.name, Version: w.target.version, MaxArgument: w.target.maxArgument,
		Write: func(commands []cluster.Command, elements, bytes int) error {
			return d.extend(ctx, commands, elements, bytes)
		},
	})
	if err != nil {
		return markIfChanged(err)
	}
	// One read is atomic. Several are consistent only if the key did not change between them.
	if reads > 1 || d.bytes == 0 {
		if err := commit(w.source, "EXISTS", it.key); err != nil {
			return err
		}
	}
	it.size = d.bytes
	return d.publish(ctx, it, replace)
}

// draft is a temporary key on the target, in which a value is being rebuilt.
type draft struct {
	*worker
	name   string
	chunks int
	bytes  int64
}

func (d *draft) run(ctx context.Context, commands ...cluster.Command) cluster.Replies {
	return d.target.run(ctx, d.db.To, d.name, commands...)
}

func (d *draft) extend(ctx context.Context, commands []cluster.Command, elements, bytes int) error {
	if err := d.throttle(d.stopping, bytes); err != nil {
		return err
	}
	// A growing string or table holds up to twice what it needs.
	m, need := d.target.owner(d.name), int64(2*bytes+elements*keyOverhead)
	if err := m.reserve(ctx, need); err != nil {
		return err
	}
	defer m.release(need)
	replies := d.run(ctx, slices.Concat(
		[]cluster.Command{{"EXISTS", d.name}}, commands,
		[]cluster.Command{{"PEXPIRE", d.name, strconv.FormatInt(draftLife.Milliseconds(), 10)}})...)
	if d.chunks++; replies[0].Err == nil && d.chunks > 1 && replies[0].Int() == 0 {
		return errChanged // it expired or was evicted
	}
	d.bytes += int64(bytes)
	return replies.Err()
}

func (d *draft) publish(ctx context.Context, it *item, replace bool) error {
	ttl, live := it.timeLeft(d.now())
	if !live {
		return errGone
	}
	expiry, rename := cluster.Command{"PERSIST", d.name}, cluster.Command{"RENAMENX", d.name, it.key}
	if ttl > 0 {
		expiry = cluster.Command{"PEXPIRE", d.name, strconv.FormatInt(ttl, 10)}
	}
	if replace {
		rename[0] = "RENAME"
	}
	replies := d.run(ctx, expiry, rename)
	if replies[1].Text() == "0" { // a client has just made the key
		return errChanged
	}
	return markIfChanged(replies.Err())
}

// discard deletes the draft. A failure does not matter, since the draft expires anyway.
func (d *draft) discard(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), stopGrace)
	defer cancel()
	d.run(ctx, cluster.Command{"UNLINK", d.name})
}
