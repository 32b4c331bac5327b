package testbed

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"
)

// attempts lists the errors that nodes gave for one call of a cluster client. The
// client returns only the last, which is often a redirection that hides the cause.
type attempts struct {
	start  time.Time
	errors []error
}

type attemptsKey struct{}

// traced returns a function that runs a command, and fails with every attempt's error.
func traced(client *redis.ClusterClient) func(command ...any) (string, error) {
	client.OnNewNode(func(node *redis.Client) { node.AddHook(attemptHook(node.Options().Addr)) })
	return func(command ...any) (string, error) {
		tried := &attempts{start: time.Now()}
		text, err := textOf(client.Do(context.WithValue(context.Background(), attemptsKey{}, tried), command...))
		if err != nil {
			err = fmt.Errorf("%v at %s: %w, after:\n%w", command, tried.start.Format(time.StampMilli), err, errors.Join(tried.errors...))
		}
		return text, err
	}
}

// attemptHook is the address of the node that it watches.
type attemptHook string

func (h attemptHook) note(ctx context.Context, err error) error {
	if tried, ok := ctx.Value(attemptsKey{}).(*attempts); ok && err != nil {
		tried.errors = append(tried.errors, fmt.Errorf("+%v %s: %w", time.Since(tried.start).Round(time.Millisecond), h, err))
	}
	return err
}

func (attemptHook) DialHook(next redis.DialHook) redis.DialHook { return next }

func (h attemptHook) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, command redis.Cmder) error { return h.note(ctx, next(ctx, command)) }
}

func (h attemptHook) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, commands []redis.Cmder) error { return h.note(ctx, next(ctx, commands)) }
}
