package transfer

import (
	"cmp"
	"context"
	"errors"
	"io"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/content"
	"github.com/rcm-cli/rcm/internal/server/rdb"
	"github.com/rcm-cli/rcm/internal/server/wire"
)

var errNoDump = errors.New("the value cannot travel as a dump")

// write puts one value on the target: as a dump if it can, since that is exact
// and atomic, and otherwise by type.
func (w *worker) write(ctx context.Context, it *item, kind string, replace bool) error {
	// Making a dump stalls the source, so none is made that would not fit.
	noRoom := w.room.admitDump(it, w.free)
	if noRoom != nil && !content.Readable(kind) {
		return noRoom
	}
	for !it.refused && noRoom == nil && (it.usage <= w.maxDump || !content.Readable(kind)) {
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
	switch {
	case compat.Barred(dump.Err):
		return errNoDump
	case dump.Kind != wire.Bulk:
		return cmp.Or(before.Err, dump.Err, errGone)
	case before.Err != nil:
		w.source.Skip(dump.N)
		return before.Err
	}
	it.ttl, it.size = before.N, dump.N
	if err := w.reserveForDump(ctx, it, m); err != nil {
		w.source.Skip(dump.N)
		return err
	}
	defer m.release(it.cost())
	ttl, live := it.expiry(w.now())
	if !live {
		w.source.Skip(dump.N)
		return errGone
	}

	if asking {
		conn.Send("ASKING")
	}
	options := beginRestore(conn, it.key, ttl, replace)
	if err := conn.Stream(dump.N, func(to io.Writer) error { return w.copyDump(to, dump.N) }); err != nil {
		return err
	}
	for _, option := range options {
		conn.Text(option)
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
