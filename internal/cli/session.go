package cli

import (
	"context"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// session is a cluster as a command first saw it.
type session struct {
	client   *cluster.Client
	snapshot *cluster.Snapshot
}

// connectError means that no given address led to a cluster node.
type connectError struct{ error }

func (e connectError) Unwrap() error { return e.error }

// newClient returns a client for the given ADDR arguments, and their addresses.
func (a *app) newClient(ctx context.Context, args ...string) (*cluster.Client, []cluster.Address, error) {
	options, addresses, err := a.connection.options(ctx, a, args...)
	if err != nil {
		return nil, nil, err
	}
	client := cluster.NewClient(options, addresses...)
	a.atExit(client.Close)
	return client, addresses, nil
}

// observe starts a command that only reads.
func (a *app) observe(ctx context.Context, addr string) (*session, error) {
	client, _, err := a.newClient(ctx, addr)
	if err != nil {
		return nil, err
	}
	snapshot, err := client.Observe(ctx)
	if err != nil {
		return nil, connectError{err}
	}
	if health.OnlyEntryAnswers(snapshot) {
		a.console.Warnf("only the entry node answers; %s", health.AddressMapAdvice)
	}
	return &session{client, snapshot}, nil
}

// observeLocked starts a command that changes the cluster. The context that it
// returns ends if the lock is lost.
func (a *app) observeLocked(ctx context.Context, addr string) (context.Context, *session, error) {
	s, err := a.observe(ctx, addr)
	if err != nil || a.dryRun {
		return ctx, s, err
	}
	if ctx, err = a.lock(ctx, s.client, s.snapshot); err != nil {
		return ctx, nil, err
	}
	// The last holder may have changed the cluster since the first look.
	s.snapshot, err = s.client.Observe(ctx)
	return ctx, s, err
}

// lock holds the cluster's lock until the command ends.
func (a *app) lock(ctx context.Context, client *cluster.Client, snapshot *cluster.Snapshot) (context.Context, error) {
	held, release, err := client.Lock(ctx, snapshot)
	if cluster.Unavailable(err) {
		a.console.Warnf("going on without making sure that no other rcm is at work: %v", err)
		return ctx, nil
	}
	if err != nil {
		return ctx, err
	}
	a.atExit(release)
	return held, nil
}
