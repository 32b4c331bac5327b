package cli

import (
	"context"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/nodestate"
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

// observe starts a command that reports on the nodes as they are.
func (a *app) observe(ctx context.Context, addr string) (*session, error) {
	return a.startSession(ctx, addr, func(client *cluster.Client) (*cluster.Snapshot, error) { return client.Observe(ctx) })
}

// observePatiently starts a command that first waits for nodes that are loading or busy.
func (a *app) observePatiently(ctx context.Context, addr string, wait nodestate.Wait) (*session, error) {
	wait.Note = a.noteWait
	return a.startSession(ctx, addr, func(client *cluster.Client) (*cluster.Snapshot, error) { return wait.Observe(ctx, client, nil) })
}

func (a *app) noteWait(text string) { a.console.Notef("%s", text) }

func (a *app) startSession(ctx context.Context, addr string, look func(*cluster.Client) (*cluster.Snapshot, error)) (*session, error) {
	client, _, err := a.newClient(ctx, addr)
	if err != nil {
		return nil, err
	}
	snapshot, err := look(client)
	if err != nil {
		return nil, connectError{err}
	}
	if health.OnlyEntryAnswers(snapshot) {
		a.console.Warnf("only the entry node answers; %s", health.AddressMapAdvice)
	}
	return &session{client, snapshot}, nil
}

// observeReady is observePatiently for a command that refuses to go on without a needed
// node that is alive.
func (a *app) observeReady(ctx context.Context, addr string, wait nodestate.Wait) (*session, error) {
	s, err := a.observePatiently(ctx, addr, wait)
	if err != nil {
		return nil, err
	}
	return s, wait.Require(s.snapshot)
}

// needsOwners is for a command that works with the keys, and with no role.
func needsOwners(_ *cluster.Snapshot, node *cluster.Node) bool { return !node.Slots.IsZero() }

// observeLocked starts a command that changes the cluster. The context that it
// returns ends if the lock is lost.
func (a *app) observeLocked(ctx context.Context, addr string, wait nodestate.Wait) (context.Context, *session, error) {
	s, err := a.observeReady(ctx, addr, wait)
	if err != nil {
		return ctx, nil, err
	}
	if ctx, err = a.lockSession(ctx, s); err != nil {
		return ctx, nil, err
	}
	return ctx, s, a.awaitReady(ctx, s, wait)
}

// lockSession takes the lock and looks again, since the last holder may have changed
// the cluster.
func (a *app) lockSession(ctx context.Context, s *session) (_ context.Context, err error) {
	if a.dryRun {
		return ctx, nil
	}
	if ctx, err = a.lock(ctx, s.client, s.snapshot); err != nil {
		return ctx, err
	}
	s.snapshot, err = s.client.Observe(ctx)
	return ctx, err
}

// awaitReady is observeReady for a session that has begun.
func (a *app) awaitReady(ctx context.Context, s *session, wait nodestate.Wait) error {
	wait.Note = a.noteWait
	snapshot, err := wait.Observe(ctx, s.client, s.snapshot)
	if err != nil {
		return err
	}
	s.snapshot = snapshot
	return wait.Require(snapshot)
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
