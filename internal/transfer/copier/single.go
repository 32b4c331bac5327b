package copier

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/content"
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

func (c *Copier) attempt(ctx context.Context, it *Item) (err error) {
	const maxAttempts = 5
	if c.free != ample { // it may take half of the headroom
		turn := &c.server.single
		if c.Peers != nil {
			turn = &c.Peers[0].single
		}
		turn.Lock()
		defer turn.Unlock()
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
