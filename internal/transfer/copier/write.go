package copier

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/content"
	"github.com/rcm-cli/rcm/internal/server/keyname"
	"github.com/rcm-cli/rcm/internal/server/rdb"
	"github.com/rcm-cli/rcm/internal/server/wire"
	"github.com/rcm-cli/rcm/internal/transfer/target"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

var errNoDump = errors.New("the value cannot travel as a dump")

// write sends a value as a dump if it can, since that is exact and atomic, and otherwise by type.
func (c *Copier) write(ctx context.Context, it *Item, replace bool) error {
	// Making a dump stalls the source, so none is made that would not fit.
	noRoom, readable := c.server.admitDump(it, c.free), content.Readable(it.kind)
	if noRoom != nil && !readable {
		return noRoom
	}
	for !it.refused && noRoom == nil && (it.usage <= c.options.MaxDump || !readable) {
		sentOldVersion := c.oldVersion
		err := c.target.Reach(ctx, it.Key, func(m *target.Master, asking bool) error { return c.streamDump(ctx, it, m, asking, replace) })
		if compat.Is(err, compat.KeyExists) {
			return errChanged
		}
		it.refused = errors.Is(err, errNoDump) || c.refusesDump(err, sentOldVersion)
		if !it.refused && !compat.Is(err, compat.DumpTooNew) {
			return err
		}
	}
	it.rebuilt = true
	return c.rebuild(ctx, it, replace)
}

func (c *Copier) streamDump(ctx context.Context, it *Item, m *target.Master, asking, replace bool) error {
	conn, err := c.open(ctx, link{master: m, db: c.db.To})
	if err != nil {
		return err
	}
	c.conn.Send("PTTL", it.Key)
	c.conn.Send("DUMP", it.Key)
	it.readAt = c.now()
	before, dump := c.conn.Next("PTTL"), c.conn.Next("DUMP")
	switch {
	case compat.Barred(dump.Err):
		return errNoDump
	case dump.Kind != wire.Bulk:
		return cmp.Or(before.Err, dump.Err, errGone)
	case before.Err != nil:
		c.conn.Skip(dump.N)
		return before.Err
	}
	it.ttl, it.Size = before.N, dump.N
	if err := c.reserveForDump(ctx, it, m); err != nil {
		c.conn.Skip(dump.N)
		return err
	}
	defer m.Release(it.memory())
	ttl, live := it.expiry(c.now())
	if !live {
		c.conn.Skip(dump.N)
		return errGone
	}

	if asking {
		conn.Send("ASKING")
	}
	sendRestore(conn, it.Key, ttl, replace, func() {
		err = conn.Stream(dump.N, func(to io.Writer) error { return c.pipeDump(to, dump.N) })
	})
	if asking {
		conn.Outcome("ASKING")
	}
	return cmp.Or(err, conn.Outcome("RESTORE").Err)
}

func (c *Copier) reserveForDump(ctx context.Context, it *Item, m *target.Master) error {
	switch {
	case it.ttl == noSuchKey:
		return errChanged
	case it.Size > c.limits.MaxArgument || it.Size <= rdb.FooterSize:
		return errNoDump
	}
	// The wait comes first, because a TTL starts only once RESTORE is complete.
	if err := c.throttle(c.stopping, int(it.Size)); err != nil {
		return err
	}
	return m.Reserve(ctx, it.memory())
}

// pipeDump is sendDump for a dump that is still to be read from the source.
func (c *Copier) pipeDump(to io.Writer, size int64) error {
	var encoding [1]byte
	var sum rdb.Checksum
	if _, err := io.ReadFull(c.conn, encoding[:]); err != nil {
		return err
	}
	oldVersion, body := c.oldVersion && rdb.Portable(encoding[0]), to
	if oldVersion {
		body = io.MultiWriter(to, &sum)
	}
	_, _ = body.Write(encoding[:]) // a failure would repeat below
	if _, err := io.CopyN(body, c.conn, size-1-rdb.FooterSize); err != nil {
		return err
	}
	var footer [rdb.FooterSize]byte
	if c.conn.Fill(footer[:]); oldVersion {
		footer = sum.OldestFooter()
	}
	_, err := to.Write(footer[:])
	return cmp.Or(c.conn.Err(), err)
}

// rebuild copies a value by type into a draft key in the same slot, and renames that once it is complete.
func (c *Copier) rebuild(ctx context.Context, it *Item, replace bool) (err error) {
	if err := c.conn.watch(it.Key); err != nil {
		return err
	}
	// What was seen before the watch may be out of date.
	if err := c.readMetadata(ctx, it); err != nil {
		return err
	}
	d := c.newDraft(it)
	defer func() {
		if err != nil && d.chunks > 0 {
			d.discard(ctx)
		}
	}()

	reads, from := 0, c.from
	from.Run = func(ctx context.Context, commands ...cluster.Command) cluster.Replies {
		reads++
		return c.from.Run(ctx, commands...)
	}
	losses, err := content.Rebuild(ctx, from, it.Key, it.kind, content.Draft{
		Key: d.name, Version: c.limits.Version, MaxArgument: c.limits.MaxArgument, Write: d.extend,
	})
	// One read is atomic. Several are consistent only if the key did not change between them, and
	// the target may reject chunks that do not fit together.
	if c.rejectsValue(err) || err == nil && (reads > 1 || d.bytes == 0) {
		if err := c.conn.confirmUnchanged(); err != nil {
			return err
		}
	}
	if err != nil {
		return markIfChanged(err)
	}
	it.Size = d.bytes
	if err := d.publish(ctx, it, replace); err != nil {
		return err
	}
	it.Losses = append(it.Losses, losses...)
	return nil
}

const (
	draftLife  = 10 * time.Minute // the TTL of a draft key, so that it goes away if rcm is killed
	draftInfix = "rcm-draft-"     // follows the hash tag in its name
)

// IsDraft reports whether a key is one in which any run of rcm is rebuilding a value.
func IsDraft(key string) bool { return strings.Contains(key, "}"+draftInfix) }

// OwnsDraft reports whether a key is a draft of this job.
func (j *Job) OwnsDraft(key string) bool { return strings.Contains(key, j.draftPrefix) }

// draft is a temporary key on the target, in which a value is being rebuilt.
type draft struct {
	*Copier
	name   string
	chunks int
	bytes  int64
}

func (c *Copier) newDraft(it *Item) *draft {
	return &draft{Copier: c, name: keyname.InSlot(cluster.KeySlot(it.Key), c.draftPrefix+rand.Text())}
}

func (d *draft) run(ctx context.Context, commands ...cluster.Command) cluster.Replies {
	return d.target.Run(ctx, d.db.To, d.name, commands...)
}

func (d *draft) extend(ctx context.Context, commands []cluster.Command, elements, bytes int) error {
	if err := d.throttle(d.stopping, bytes); err != nil {
		return err
	}
	// A growing string or table holds up to twice what it needs.
	m, need := d.target.Owner(d.name), int64(2*bytes+elements*target.KeyOverhead)
	if err := m.Reserve(ctx, need); err != nil {
		return err
	}
	defer m.Release(need)
	replies := d.run(ctx, slices.Concat(
		[]cluster.Command{{"EXISTS", d.name}}, commands,
		[]cluster.Command{{"PEXPIRE", d.name, strconv.FormatInt(draftLife.Milliseconds(), 10)}})...)
	if d.chunks++; replies[0].Err == nil && d.chunks > 1 && replies[0].Int() == 0 {
		return errChanged // it expired or was evicted
	}
	d.bytes += int64(bytes)
	return replies.Err()
}

func (d *draft) publish(ctx context.Context, it *Item, replace bool) error {
	ttl, live := it.expiry(d.now())
	if !live {
		return errGone
	}
	expiry, rename := cluster.Command{"PERSIST", d.name}, cluster.Command{"RENAMENX", d.name, it.Key}
	if ttl.absolute {
		expiry = cluster.Command{"PEXPIREAT", d.name, strconv.FormatInt(ttl.ms, 10)}
	} else if ttl.ms > 0 {
		expiry = cluster.Command{"PEXPIRE", d.name, strconv.FormatInt(ttl.ms, 10)}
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
