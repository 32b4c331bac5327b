package copier

import (
	"context"
	"time"

	"github.com/rcm-cli/rcm/internal/server/backlog"
	"github.com/rcm-cli/rcm/internal/support/poll"
)

const (
	// MaxWorkers is how many copiers keep the source, this process and the masters all busy.
	MaxWorkers = 6
	// stopGrace is how long work that has begun may go on after a cancellation.
	stopGrace = 3 * time.Second

	// Changes gather for this long, so that a busy source gets pipelines and not single commands.
	gatherFor = 3 * time.Millisecond
)

// An Action is what a copier does with a page of names, such as to call [Copier.Copy].
type Action func(ctx context.Context, c *Copier, keys []string) error

// Task is a page of names for one copier.
type Task struct {
	Keys   []string
	Action Action
	Done   func() // if set, it is called once the action has succeeded
}

// Pool hands tasks to whichever copier is free. Closing it ends their work.
type Pool chan Task

// Work runs one copier until the pool is closed. Once ctx has ended, it starts no batch.
//
// A mirror's running batch ends at once, since its source may no longer be the right one. Any
// other gets a few seconds, so that the counts are exact and a move deletes what it has copied.
func (p Pool) Work(ctx context.Context, route *Route) error {
	c, working := New(ctx, route), ctx
	defer c.Close()
	if !route.options.Mirror {
		graceful, abort := context.WithCancelCause(context.WithoutCancel(ctx))
		defer abort(nil)
		defer context.AfterFunc(ctx, func() { time.AfterFunc(stopGrace, func() { abort(context.Cause(ctx)) }) })()
		working = graceful
	}
	for {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case task, open := <-p:
			if !open {
				return nil
			}
			if err := task.Action(working, c, task.Keys); err != nil {
				return err
			}
			if task.Done != nil {
				task.Done()
			}
		}
	}
}

// Submit returns once a copier has taken the task.
func (p Pool) Submit(ctx context.Context, task Task) error {
	select {
	case p <- task:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Drain submits the names in a backlog as they become due, until ctx ends.
func (p Pool) Drain(ctx context.Context, names *backlog.Backlog, action Action) (err error) {
	for err == nil {
		batch := names.Take(maxBatchKeys)
		if batch != nil {
			err = p.Submit(ctx, Task{batch.Keys, action, func() { names.Done(batch) }})
		}
		if err == nil && (batch == nil || !batch.More) {
			err = poll.Sleep(ctx, gatherFor)
		}
	}
	return err
}
