package follow

import (
	"cmp"
	"context"
	"errors"

	"github.com/rcm-cli/rcm/internal/transfer"
)

// direct takes a round to its end: a cutover, for which it returns nil, a stop or a failure.
func (r *round) direct(interrupt context.Context) error {
	ctx, cancel := context.WithCancelCause(r.ctx)
	defer cancel(nil)
	defer context.AfterFunc(interrupt, func() { cancel(context.Cause(interrupt)) })()

	err := r.catchUp(ctx)
	switch {
	case err != nil:
	case r.Cutover:
		err = r.cutOver(ctx)
	default:
		<-ctx.Done()
		err = context.Cause(ctx)
	}
	_, declined := errors.AsType[declinedError](err)
	switch {
	case err == nil, isFinal(err):
		return err
	case r.ctx.Err() != nil:
		return context.Cause(r.ctx)
	case interrupt.Err() != nil:
		err = context.Cause(interrupt)
	case !declined:
		return err
	}
	r.question.withdraw()
	if stopErr := r.stop(r.ctx); stopErr != nil {
		r.report.Unequal = stopErr.Error()
	} else {
		r.report.Unequal = ""
	}
	return finalError{err}
}

func (r *round) catchUp(ctx context.Context) error {
	if err := r.drain(ctx, smallKeys); err != nil {
		return err
	}
	if r.caughtUp = true; r.Cutover || r.Copy.Options.Verify {
		if err := r.verify(ctx); err != nil {
			return err
		}
	}
	if err := r.admitGaps(); err != nil && !r.Cutover {
		r.observer.Alert(err.Error())
	}
	r.observer.Note("Caught up; following writes.")
	return nil
}

var (
	errWritten  = errors.New("the source is still being written to")
	errScanning = errors.New("a scan of all keys had not finished")
)

// stop drains the backlog, and returns why the two sides are not known to be equal.
func (r *round) stop(ctx context.Context) error {
	if !r.scans.idle() {
		return errScanning
	}
	replicas, err := r.mirror.Replicas(ctx)
	if err != nil {
		return err
	}
	before, err := r.settle(ctx)
	if err != nil {
		return err
	}
	for _, step := range []func(context.Context) error{r.requireQuiet(before), r.compareOnly(before), r.confirmTarget(replicas), r.requireQuiet(before)} {
		if err := step(ctx); err != nil {
			return err
		}
	}
	return nil
}

// compareOnly repairs nothing, since the clients may have moved to the cluster by now.
func (r *round) compareOnly(before activity) func(context.Context) error {
	return func(ctx context.Context) error {
		found := &differences{}
		r.differing.Store(found)
		if err := r.verify(ctx); err != nil {
			return err
		}
		return cmp.Or(r.requireQuiet(before)(ctx), found.err())
	}
}

// settle copies every change that the source has acknowledged so far, and returns the reading
// from before.
func (r *round) settle(ctx context.Context) (activity, error) {
	r.backlog.Rush(true)
	defer r.backlog.Rush(false)
	before, err := r.check(ctx, true)
	if err != nil {
		return before, err
	}
	return before, r.drain(ctx, allKeys)
}

// confirmTarget fails unless the target's masters and replicas have all that was copied.
func (r *round) confirmTarget(replicas transfer.Replicas) func(context.Context) error {
	return func(ctx context.Context) error {
		if err := cmp.Or(r.admitGaps(), r.mirror.ConfirmNoEviction(ctx)); err != nil {
			return err
		}
		if err := replicas.CatchUp(ctx); err != nil {
			return err
		}
		if err := r.checkTarget(ctx); err != nil || r.scans.idle() {
			return err
		}
		return errScanning
	}
}

// requireQuiet fails if the source has taken a write or changed its servers since a reading.
func (r *round) requireQuiet(before activity) func(context.Context) error {
	return func(ctx context.Context) error {
		now, _, err := r.read(ctx)
		if err == nil && now.wroteSince(before) {
			return errWritten
		}
		return err
	}
}
