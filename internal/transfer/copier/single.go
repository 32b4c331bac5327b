package copier

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/content"
	"github.com/rcm-cli/rcm/internal/server/rdb"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/transfer/target"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// finishSingly takes the keys that the batch's pipelines could not finish, one at a time.
func (c *Copier) finishSingly(ctx context.Context) error {
	moving := c.options.Move && !c.comparing
	unfinished := func(it *Item) bool { return it.Outcome == undecided || moving && it.OnTarget() && !it.Deleted }
	return list.Try(c.selectItems(unfinished), func(it *Item) error {
		if c.stopping.Err() != nil {
			return context.Cause(c.stopping)
		}
		start := time.Now()
		err := c.attempt(ctx, it)
		it.took = time.Since(start)
		return c.decide(it, err)
	})
}

// compareTogether is finishSingly for the small values, many at a time, so that they share round trips.
// Equal ones are common here: the dump of a set, or from another version, has other bytes.
func (c *Copier) compareTogether(ctx context.Context) error {
	const atOnce = 32
	var group errgroup.Group
	group.SetLimit(atOnce)
	for _, it := range c.selectItems(func(it *Item) bool { return it.Outcome == undecided && it.inArena() }) {
		group.Go(func() error {
			err := c.decide(it, c.attempt(ctx, it))
			it.Outcome = cmp.Or(it.Outcome, Present)
			return err
		})
	}
	return group.Wait()
}

func (c *Copier) attempt(ctx context.Context, it *Item) (err error) {
	const maxAttempts = 5
	if c.free != ample { // it may take half of the headroom
		c.server.single.Lock()
		defer c.server.single.Unlock()
	}
	try := c.copyOne
	if c.comparing {
		try = c.compareOne
	} else if c.options.Move {
		try = c.moveOne
	}
	for range maxAttempts {
		if err = try(ctx, it); !errors.Is(err, errChanged) || c.options.Mirror {
			break
		}
	}
	return err
}

// decide gives the item the outcome of an attempt, and returns the errors that must stop the job.
func (c *Copier) decide(it *Item, err error) error {
	_, unfit := errors.AsType[content.UnfitError](err)
	switch {
	case errors.Is(err, errGone):
		it.Outcome = cmp.Or(it.Outcome, Gone)
	case errors.Is(err, ErrMissing), errors.Is(err, errDifferent):
		it.Different, it.Problem = true, err
	case errors.Is(err, errChanged) && c.options.Mirror && !c.comparing:
		it.Outcome = Unsteady
	case unfit, errors.Is(err, errChanged), errors.Is(err, errNotStored), c.rejectsValue(err):
		it.Outcome, it.Problem = Failed, err
		it.Verified, it.Different = false, c.comparing && !errors.Is(err, ErrIncomparable)
	default:
		return c.putOff(it, err)
	}
	return nil
}

// rejectsValue is true if the target refused this value, and false for what any key would get, such as OOM or NOPERM.
func (c *Copier) rejectsValue(err error) bool {
	failure, ok := errors.AsType[*cluster.CommandError](err)
	return ok && failure.Node != c.server.Address() && compat.IsGeneric(err)
}

func markIfChanged(err error) error {
	if compat.Is(err, compat.KeyChanged) {
		return fmt.Errorf("%w: %w", errChanged, err)
	}
	return err
}

func (c *Copier) readMetadata(ctx context.Context, it *Item) error {
	it.readAt = c.now()
	replies := c.from.Run(ctx, cluster.Command{"TYPE", it.Key}, cluster.Command{"PTTL", it.Key}, cluster.Command{"MEMORY", "USAGE", it.Key})
	if err := replies[:2].Err(); err != nil {
		return err
	}
	it.form, it.ttl, it.usage = single, replies[1].Int(), max(it.usage, replies[2].Int())
	if it.kind = replies[0].Text(); it.kind == "none" || it.ttl == noSuchKey {
		return errGone
	}
	it.Stream = it.kind == "stream"
	return nil
}

// copyOne writes a key, unless the target has the same value, or another one that must be kept.
func (c *Copier) copyOne(ctx context.Context, it *Item) error {
	if err := c.readMetadata(ctx, it); err != nil {
		return err
	}
	replace, result := c.options.Replace || it.OnTarget(), Copied
	if !replace {
		switch err := c.compareContent(ctx, it); {
		case err == nil && !compat.Newer(c.from.Version):
			it.Outcome = Present
			return nil
		case err == nil: // it may differ in state that rcm cannot compare
			replace, result = true, Present
		case errors.Is(err, errDifferent), errors.Is(err, ErrIncomparable) && c.options.SkipExisting:
			switch ours, err := c.Wrote(c.db.To, it.Key); {
			case err != nil:
				return err
			case !ours && c.options.SkipExisting:
				it.Outcome, it.Different = Skipped, c.options.VerifyMove
				return nil
			case !ours:
				return &target.ConflictError{Key: it.Key, Node: c.target.Owner(it.Key).Address()}
			}
			replace, result = true, Present
		case !errors.Is(err, ErrMissing):
			return err
		}
	}
	if err := c.write(ctx, it, replace); err != nil {
		return err
	}
	it.Outcome, it.Master = cmp.Or(it.Outcome, result), c.target.Owner(it.Key)
	return c.recordWritten(it)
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
	to := content.Server{Version: c.limits.Version, MaxReply: c.from.MaxReply, Run: func(ctx context.Context, commands ...cluster.Command) cluster.Replies {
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
	equal, losses, err := content.Compare(ctx, c.from, to, it.Key, kind)
	verdict := ErrOtherValue
	if errors.Is(err, content.ErrOpaque) {
		equal, err = c.sameDumps(ctx, it, to)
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

// sameDumps reports whether the target's dump is the source's, as it is or once the target has restored and dumped it.
func (c *Copier) sameDumps(ctx context.Context, it *Item, to content.Server) (bool, error) {
	dump := cluster.Command{"DUMP", it.Key}
	dumps := cluster.Replies{c.from.Run(ctx, dump)[0], to.Run(ctx, dump)[0]}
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
