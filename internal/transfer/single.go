package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/content"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const maxAttempts = 5

var (
	errChanged   = errors.New("it kept changing while it was read")
	errGone      = errors.New("the key has left the source")
	errNotStored = errors.New("the target answered OK and does not have it, so it stays on the source")
	errMissing   = errors.New("it is missing from the target")
	errDifferent = errors.New("its value or expiry differs on the target")
)

// copySingly copies or verifies one key that the batch could not handle, and retries if the
// key changes meanwhile. It returns an error only if the transfer must stop.
func (w *worker) copySingly(ctx context.Context, it *item) error {
	attempt := w.tryCopy
	if w.verifying {
		attempt = w.verify
	}
	err, attempts := errChanged, maxAttempts
	if w.free != ample { // it may take half of the headroom
		w.room.single.Lock()
		defer w.room.single.Unlock()
	}
	if w.mirroring { // its next change brings the key back
		attempts = 1
	}
	for n := 0; n < attempts && errors.Is(err, errChanged); n++ {
		err = attempt(ctx, it)
	}
	_, unfit := errors.AsType[content.UnfitError](err)
	switch {
	case errors.Is(err, errGone):
		it.outcome = cmp.Or(it.outcome, expired)
		return nil
	case errors.Is(err, errMissing), errors.Is(err, errDifferent):
		it.different = true
	case unfit, errors.Is(err, errChanged), errors.Is(err, errNotStored), w.rejectsValue(err):
		it.outcome, it.verified, it.different = failed, false, w.verifying && !errors.Is(err, errIncomparable)
	default:
		return w.putOff(it, err)
	}
	it.problem = err
	return nil
}

// rejectsValue reports whether the target refused this particular value, as opposed to an
// error that every key would get, such as OOM or NOPERM.
func (w *worker) rejectsValue(err error) bool {
	failure, ok := errors.AsType[*cluster.CommandError](err)
	return ok && failure.Node != w.server.Address() && compat.IsGeneric(err)
}

// tryCopy makes one attempt to bring a key to the target and, in a move, to
// delete it from the source.
func (w *worker) tryCopy(ctx context.Context, it *item) (err error) {
	if w.Options.Move {
		if w.watchConn.Conn == nil {
			if w.watchConn.Conn, err = w.dial(ctx, w.server); err != nil {
				return err
			}
		}
		if err := watch(w.watchConn, it.key); err != nil {
			return err
		}
	}
	kind, err := w.readMetadata(ctx, it)
	if err != nil {
		return err
	}
	if err := w.writeIfAllowed(ctx, it, kind); err != nil || !w.Options.Move || !it.onTarget() || it.incomplete {
		return err
	}
	if err := w.confirmOneStored(ctx, it); err != nil {
		return err
	}
	if w.Options.Verify {
		if err := w.compareContent(ctx, it, kind); err != nil {
			return cmp.Or(confirmUnchanged(w.watchConn), err) // errChanged, if the key has changed since WATCH
		}
		it.verified = true
	}
	if err := w.recordMoving(it); err != nil {
		return err
	}
	if err := unlinkIfUnchanged(w.watchConn.Conn, it.key); err != nil {
		return err
	}
	it.deleted = true
	w.ownChanges.Add(int64(1 + oneIf(compat.CountsExecAsChange.In(w.from.Version))))
	return nil
}

// readMetadata reads a key's type, expiry and size afresh.
func (w *worker) readMetadata(ctx context.Context, it *item) (kind string, err error) {
	it.readAt = w.now()
	replies := w.from.Run(ctx, cluster.Command{"TYPE", it.key}, cluster.Command{"PTTL", it.key}, cluster.Command{"MEMORY", "USAGE", it.key})
	if err := replies[:2].Err(); err != nil {
		return "", err
	}
	it.form, it.ttl, it.usage = single, replies[1].Int(), max(it.usage, replies[2].Int())
	if kind = replies[0].Text(); kind == "none" || it.ttl == noSuchKey {
		return "", errGone
	}
	it.stream = kind == "stream"
	return kind, nil
}

// writeIfAllowed writes a key, unless the target has the same value, or another one that the
// policy forbids replacing.
func (w *worker) writeIfAllowed(ctx context.Context, it *item, kind string) error {
	replace, result := w.Options.Existing == Replace || it.onTarget(), copied
	if !replace {
		switch err := w.compareContent(ctx, it, kind); {
		case err == nil && !compat.Newer(w.from.Version):
			it.outcome = present
			return nil
		case err == nil: // it may differ in state that rcm cannot compare
			replace, result = true, present
		case errors.Is(err, errDifferent), errors.Is(err, errIncomparable) && w.Options.Existing == Skip:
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
	return w.recordWritten(it)
}

func (w *worker) conflict(it *item) error {
	if w.Options.Existing == Skip {
		it.outcome, it.different = skipped, w.Options.Verify && w.Options.Move
		return nil
	}
	return &ConflictError{Key: it.key, Node: w.target.owner(it.key).conn.Address()}
}

// verify makes one attempt to confirm that both sides hold the same.
func (w *worker) verify(ctx context.Context, it *item) error {
	kind, err := w.readMetadata(ctx, it)
	if err != nil {
		return err
	}
	err = w.compareContent(ctx, it, kind)
	if it.verified = err == nil; errors.Is(err, errMissing) && expiresSoon(it.ttl) {
		return errGone
	}
	if (errors.Is(err, errDifferent) || errors.Is(err, errIncomparable)) && w.Options.Existing == Skip {
		if ours, err := w.written.has(w.db.To, it.key); !ours {
			it.different = err == nil // but no problem, since the user has chosen to keep it
			return err
		}
	}
	return err
}

// markIfChanged wraps err in errChanged if the key was deleted or replaced between commands.
func markIfChanged(err error) error {
	if compat.Is(err, compat.KeyChanged) {
		return fmt.Errorf("%w: %w", errChanged, err)
	}
	return err
}
