package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/rcm-cli/rcm/internal/transfer/content"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const maxAttempts = 5

var (
	errChanged   = errors.New("it kept changing while it was read")
	errGone      = errors.New("the key has left the source")
	errMissing   = errors.New("it is missing from the target")
	errDifferent = errors.New("its value or expiry differs on the target")
)

// settle takes one key to its outcome, whatever stands in the way. It returns an
// error only if the transfer must stop.
func (w *worker) settle(ctx context.Context, it *item) error {
	attempt := w.carry
	if w.verifying {
		attempt = w.verify
	}
	err := errChanged
	for n := 0; n < maxAttempts && errors.Is(err, errChanged); n++ {
		err = attempt(ctx, it)
	}
	_, unfit := errors.AsType[content.UnfitError](err)
	switch {
	case errors.Is(err, errGone):
		it.outcome = cmp.Or(it.outcome, expired)
		return nil
	case errors.Is(err, errMissing), errors.Is(err, errDifferent):
		it.different = true
	case unfit, errors.Is(err, errChanged), w.objectsToValue(err):
		it.outcome, it.verified, it.different = failed, false, w.verifying
	default:
		return err
	}
	w.tally.addProblem(Problem{Key: it.key, Database: w.db.From, Reason: err.Error()})
	return nil
}

// objectsToValue tells a master's objection to one value from a refusal that
// would meet every key, such as OOM or NOPERM.
func (w *worker) objectsToValue(err error) bool {
	failure, ok := errors.AsType[*cluster.CommandError](err)
	refusal, _ := errors.AsType[cluster.Refusal](err)
	return ok && failure.Node != w.server.Address() && strings.HasPrefix(string(refusal), "ERR ") && !cluster.Unavailable(err)
}

// carry makes one attempt to bring a key to the target and, in a move, to
// delete it from the source.
func (w *worker) carry(ctx context.Context, it *item) (err error) {
	if w.Options.Move {
		if w.guard == nil {
			if w.guard, err = w.dial(ctx, w.server); err != nil {
				return err
			}
		}
		if err := watch(w.guard, it.key); err != nil {
			return err
		}
	}
	kind, err := w.look(ctx, it)
	if err != nil {
		return err
	}
	if err := w.place(ctx, it, kind); err != nil || !w.Options.Move || !it.onTarget() {
		return err
	}
	if w.Options.Verify {
		if err := w.compareContent(ctx, it, kind); err != nil {
			return cmp.Or(commit(w.guard, "EXISTS", it.key), err) // a change explains a difference
		}
		it.verified = true
	}
	err = commit(w.guard, "UNLINK", it.key)
	it.deleted = err == nil
	return err
}

// look reads a key's type, expiry and size afresh.
func (w *worker) look(ctx context.Context, it *item) (kind string, err error) {
	it.readAt = w.now()
	replies := w.server.Pipeline(ctx, cluster.Command{"TYPE", it.key}, cluster.Command{"PTTL", it.key}, cluster.Command{"MEMORY", "USAGE", it.key})
	if err := replies[:2].Err(); err != nil {
		return "", err
	}
	it.form, it.ttl, it.usage = large, replies[1].Int(), replies[2].Int()
	if kind = replies[0].Text(); kind == "none" || it.ttl == noSuchKey {
		return "", errGone
	}
	return kind, nil
}

// place writes a key, unless the target has it or must keep its own.
func (w *worker) place(ctx context.Context, it *item, kind string) error {
	replace, result := w.Options.Existing == Replace || it.onTarget(), copied
	if !replace {
		switch err := w.compareContent(ctx, it, kind); {
		case err == nil:
			it.outcome = present
			return nil
		case errors.Is(err, errDifferent):
			if replace, err = w.written.has(w.db.To, it.key); err != nil {
				return err
			}
			if !replace {
				return w.conflict(it)
			}
			result = present
		case !errors.Is(err, errMissing):
			return err
		}
	}
	if err := w.write(ctx, it, kind, replace); err != nil {
		return err
	}
	it.outcome, it.master = cmp.Or(it.outcome, result), w.target.owner(it.key)
	return w.note(it)
}

func (w *worker) conflict(it *item) error {
	if w.Options.Existing == Skip {
		it.outcome = skipped
		return nil
	}
	return &ConflictError{Key: it.key, Node: w.target.owner(it.key).conn.Address()}
}

// verify makes one attempt to confirm that both sides hold the same.
func (w *worker) verify(ctx context.Context, it *item) error {
	kind, err := w.look(ctx, it)
	if err != nil {
		return err
	}
	// A copy expires a little before its original.
	const aboutToExpire = 5000
	err = w.compareContent(ctx, it, kind)
	if it.verified = err == nil; errors.Is(err, errMissing) && it.ttl >= 0 && it.ttl < aboutToExpire {
		return errGone
	}
	if errors.Is(err, errDifferent) && w.Options.Existing == Skip {
		if ours, err := w.written.has(w.db.To, it.key); !ours {
			return err
		}
	}
	return err
}

// compareContent returns nil if the target's key equals the source's, and
// otherwise errMissing, errDifferent or the reason why it cannot tell.
func (w *worker) compareContent(ctx context.Context, it *item, kind string) error {
	to := content.Server{Version: w.target.version, Run: func(ctx context.Context, commands ...cluster.Command) cluster.Replies {
		return w.target.run(ctx, w.db.To, it.key, commands...)
	}}
	replies := to.Run(ctx, cluster.Command{"TYPE", it.key}, cluster.Command{"PTTL", it.key})
	switch {
	case replies.Err() != nil:
		return replies.Err()
	case replies[1].Int() == noSuchKey:
		return errMissing
	case replies[0].Text() != kind || !sameExpiry(it.ttl, replies[1].Int()):
		return errDifferent
	}
	want, err := content.Identify(ctx, w.from, it.key, kind)
	if err != nil {
		return changedUnderfoot(err)
	}
	got, err := content.Identify(ctx, to, it.key, kind)
	if err != nil || got == want {
		return changedUnderfoot(err)
	}
	if _, err := w.look(ctx, it); err != nil { // a key that has just expired reads as empty
		return err
	}
	return errDifferent
}

// changedUnderfoot recognises a key that was deleted or replaced between commands.
func changedUnderfoot(err error) error {
	if cluster.Refused(err, "WRONGTYPE", "no such key", "NOGROUP") {
		return fmt.Errorf("%w: %w", errChanged, err)
	}
	return err
}
