package follow

import (
	"cmp"
	"context"
	"errors"

	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/internal/transfer/copier"
	"github.com/rcm-cli/rcm/internal/transfer/target"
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
	r.report.Unequal = ""
	if stopErr := r.stop(r.ctx); stopErr != nil {
		r.report.Unequal = stopErr.Error()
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
		r.observer.alert(err.Error())
	}
	r.observer.note("Caught up; following writes.")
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
	replicas, before, err := r.settleUnpaused(ctx)
	if err != nil {
		return err
	}
	if err := r.requireQuiet(ctx, before); err != nil {
		return err
	}
	// Nothing is repaired, since the clients may have moved to the cluster by now.
	found := &differences{}
	r.differing.Store(found)
	if err := r.verify(ctx); err != nil {
		return err
	}
	if err := cmp.Or(r.requireQuiet(ctx, before), found.err()); err != nil {
		return err
	}
	if err := r.confirmTarget(ctx, replicas); err != nil {
		return err
	}
	return r.requireQuiet(ctx, before)
}

// settleUnpaused is settle for a source that is not paused. It first looks up the target's replicas.
func (r *round) settleUnpaused(ctx context.Context) (replicas target.Replicas, before activity, err error) {
	if replicas, err = r.mirror.Target.Replicas(ctx); err == nil {
		before, err = r.settle(ctx)
	}
	return replicas, before, err
}

// settle takes a reading of the source, and copies every change up to that reading.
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
func (r *round) confirmTarget(ctx context.Context, replicas target.Replicas) error {
	evicted := each.Do(r.mirror.Route.Sources, func(s *copier.Source) error { return s.ConfirmNoEviction(ctx) })
	if err := cmp.Or(r.admitGaps(), evicted); err != nil {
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

// requireQuiet fails if the source has taken a write or changed its servers since a reading.
func (r *round) requireQuiet(ctx context.Context, before activity) error {
	now, _, err := r.read(ctx)
	if err == nil && now.wroteSince(before) {
		return errWritten
	}
	return err
}
