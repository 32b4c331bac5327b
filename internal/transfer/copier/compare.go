package copier

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/content"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/server/rdb"
	"github.com/rcm-cli/rcm/internal/server/wire"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// sizeOnTarget leaves a value to finishSingly if the target's is too large to be read whole. A dump
// would stall the target, and any reply could make it evict keys.
func (c *Copier) sizeOnTarget(ctx context.Context) error {
	left := int64(ample)
	if c.free != ample {
		left = c.share()
	}
	items := c.selectItems(func(it *Item) bool { return it.Outcome == undecided && (it.form != plain || c.free != ample) })
	send := func(conn *wire.Conn, it *Item) { conn.Send("MEMORY", "USAGE", it.Key) }
	return c.pipeline(ctx, items, send, func(conn *wire.Conn, it *Item) {
		if it.onTarget = conn.Next("MEMORY USAGE").N; it.onTarget > min(left, arenaBytes) { // the next command meets any error again
			it.form = single
		} else {
			left -= it.onTarget
		}
	})
}

// readBack compares the values in the arena with the target's. Equal bytes prove equal content.
// Different bytes may only be a different encoding, so those items are left to finishSingly.
func (c *Copier) readBack(ctx context.Context) error {
	verify := c.comparing || c.options.VerifyMove
	items := c.selectItems(func(it *Item) bool {
		return it.inArena() && (it.exists || c.comparing && it.Outcome == undecided || verify && it.Outcome == Copied)
	})
	asksTTL := func(it *Item) bool { return !c.NoTTLs || it.form != plain }
	send := func(conn *wire.Conn, it *Item) {
		if conn.Send(it.readCommand(), it.Key); asksTTL(it) {
			conn.Send("PTTL", it.Key)
		}
	}
	return c.pipeline(ctx, items, send, func(conn *wire.Conn, it *Item) {
		head, same, ttl := conn.Next("GET"), false, wire.Head{N: noExpiry}
		if head.Kind == wire.Bulk && head.N == it.Size {
			c.scratch = slices.Grow(c.scratch[:0], len(it.value))[:len(it.value)]
			conn.Fill(c.scratch)
			same = bytes.HasPrefix(c.scratch, it.body())
		} else if head.Kind == wire.Bulk {
			conn.Skip(head.N)
			it.onTarget = max(it.onTarget, head.N)
		}
		if asksTTL(it) {
			ttl = conn.Next("PTTL")
		}
		switch {
		case ttl.Err != nil:
		case same && c.sameExpiry(it.ttl, ttl.N):
			it.Outcome, it.Verified = cmp.Or(it.Outcome, Present), verify
		case c.options.ReadOnly && head.Kind == wire.Null && !expiresSoon(it.ttl): // too common in a diff to take singly
			it.Outcome, it.Problem = Failed, ErrMissing
		}
	})
}

// compareTogether is finishSingly for the small values, many at a time, so that they share round trips.
// Equal ones are common here: the dump of a set, or from another version, has other bytes.
func (c *Copier) compareTogether(ctx context.Context) error {
	const budget, atOnce = 512 << 10, 32
	var group errgroup.Group
	room := semaphore.NewWeighted(budget)
	for _, it := range c.selectItems(func(it *Item) bool { return it.Outcome == undecided && it.inArena() }) {
		bytes := min(max(it.Bytes(), it.onTarget, budget/atOnce), budget)
		if room.Acquire(ctx, bytes) != nil {
			break
		}
		group.Go(func() error {
			defer room.Release(bytes)
			err := c.decide(it, c.attempt(ctx, it))
			it.Outcome = cmp.Or(it.Outcome, Present)
			return err
		})
	}
	return cmp.Or(group.Wait(), context.Cause(ctx))
}

func (c *Copier) compareOne(ctx context.Context, it *Item) error {
	if err := c.readMetadata(ctx, it); err != nil {
		return err
	}
	err := c.compareContent(ctx, it)
	if it.Verified = err == nil; errors.Is(err, ErrMissing) && expiresSoon(it.ttl) {
		return errGone
	}
	if (errors.Is(err, errDifferent) || errors.Is(err, ErrIncomparable)) && c.options.SkipExisting {
		if ours, err := c.Wrote(c.db.To, it.Key); !ours {
			it.Different = err == nil // but no problem, since the user has chosen to keep it
			return err
		}
	}
	return err
}

// compareContent returns nil for equal keys, and otherwise ErrMissing, errDifferent or why it cannot tell.
// State that a copy by type leaves out is no difference, and is named as a loss.
func (c *Copier) compareContent(ctx context.Context, it *Item) error {
	kind := it.kind
	from := c.from
	from.Run, from.Large = c.limited(from.Run), max(it.usage, it.onTarget) > arenaBytes/2
	to := content.Server{Version: c.limits.Version, MaxReply: from.MaxReply, Large: from.Large, Run: func(ctx context.Context, commands ...cluster.Command) cluster.Replies {
		return c.target.Run(ctx, c.db.To, it.Key, commands...)
	}}
	replies := to.Run(ctx, cluster.Command{"TYPE", it.Key}, cluster.Command{"PTTL", it.Key})
	switch {
	case replies.Err() != nil:
		return replies.Err()
	case replies[1].Int() == noSuchKey:
		return ErrMissing
	case replies[0].Text() != kind:
		return ErrOtherType
	}
	sameExpiry := c.sameExpiry(it.ttl, replies[1].Int())
	equal, losses, err := content.Compare(ctx, from, to, it.Key, kind)
	verdict := ErrOtherValue
	if errors.Is(err, content.ErrOpaque) {
		equal, err = c.sameDumps(ctx, it, from, to)
		verdict = ErrIncomparable // a module may dump equal values differently
	}
	switch {
	case err != nil:
		return markIfChanged(err)
	case equal && sameExpiry:
		it.Losses = append(it.Losses, losses...)
		return nil
	case !sameExpiry && (equal || errors.Is(verdict, ErrIncomparable)):
		return ErrOtherExpiry
	}
	if err := c.readMetadata(ctx, it); err != nil { // a key that has just expired reads as empty
		return err
	}
	if c.options.Mirror && !c.options.ReadOnly && sameExpiry {
		it.Volatile, err = content.SameCore(ctx, c.from, to, it.Key, kind)
	}
	return cmp.Or(markIfChanged(err), verdict)
}

// limited counts the replies against the job's rate.
func (c *Copier) limited(run pipeline.Run) pipeline.Run {
	if c.limiter == nil {
		return run
	}
	return func(ctx context.Context, commands ...cluster.Command) cluster.Replies {
		replies := run(ctx, commands...)
		_ = c.limiter.Wait(ctx, list.Sum(replies, bytesIn)) // the next command meets its error
		return replies
	}
}

func bytesIn(reply cluster.Reply) int64 {
	return int64(len(reply.Text())) + list.Sum(reply.Items(), bytesIn)
}

// sameDumps reports whether the target's dump is the source's, as it is or once the target has restored and dumped it.
func (c *Copier) sameDumps(ctx context.Context, it *Item, from, to content.Server) (bool, error) {
	dump := cluster.Command{"DUMP", it.Key}
	dumps := cluster.Replies{from.Run(ctx, dump)[0], to.Run(ctx, dump)[0]}
	if err := dumps.Err(); err != nil {
		return false, unlessRefusedDump(err)
	}
	original, held := dumps[0].Text(), dumps[1].Text()
	if same := rdb.SameBody(original, held); same || c.options.ReadOnly || int64(len(original)) > c.limits.MaxArgument {
		return same, nil
	}
	d := c.newDraft(it)
	defer d.discard(ctx)
	if err := d.extend(ctx, []cluster.Command{{"RESTORE", d.name, "0", original}}, 1, max(len(original), int(it.usage))); err != nil {
		return false, unlessRefusedDump(err)
	}
	again := d.run(ctx, cluster.Command{"DUMP", d.name})[0]
	return rdb.SameBody(again.Text(), held), again.Err
}

func unlessRefusedDump(err error) error {
	if cluster.Unavailable(err) || compat.Is(err, compat.DumpTooNew, compat.DumpUnreadable) {
		return nil
	}
	return err
}
