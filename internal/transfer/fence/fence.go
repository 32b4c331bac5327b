// Package fence stops the writes to a source: for a moment with CLIENT PAUSE, during which they
// wait, and for good with min-replicas-to-write, which refuses them and lets reads go on.
package fence

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/compat"
	"github.com/rcm-cli/rcm/internal/each"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	minReplicas, maxLag = "min-replicas-to-write", "min-replicas-max-lag"

	// closedAt is added to min-replicas-to-write, so that a later run can tell a closed
	// source, and the value that reopens it.
	closedAt = 1_000_000
)

// Fence is the commands that close and reopen the servers of a source.
type Fence struct {
	// Denied says why the servers cannot be paused or closed, if that is so.
	Denied error

	servers []server
}

type server struct {
	cluster.Conn
	closed        bool
	close, reopen []cluster.Command
	denied        error
}

// Command is to be run on a server.
type Command struct {
	Server cluster.Address
	Words  cluster.Command
}

// Prepare asks each server what it allows, and changes nothing.
func Prepare(ctx context.Context, servers []layout.Server, timeout time.Duration) (*Fence, error) {
	prepared, err := each.Map(servers, func(s layout.Server) (server, error) {
		prepared := server{Conn: s.WithTimeout(timeout)}
		err := prepared.prepare(ctx, s.Info.Version())
		if compat.Barred(err) {
			prepared.denied, err = err, nil
		}
		return prepared, err
	})
	f := &Fence{servers: prepared}
	for _, s := range prepared {
		f.Denied = cmp.Or(f.Denied, s.denied)
	}
	return f, err
}

func set(name string, value int64) cluster.Command {
	return cluster.Command{"CONFIG", "SET", name, strconv.FormatInt(value, 10)}
}

func (s *server) prepare(ctx context.Context, version cluster.Version) error {
	settings, err := s.Config(ctx, minReplicas, maxLag)
	if err != nil {
		return err
	}
	if settings[minReplicas] == "" {
		return &cluster.CommandError{Node: s.Address(), Command: "CONFIG GET", Err: cluster.Refusal("ERR it has no " + minReplicas)}
	}
	replicas := settings.Int(minReplicas)
	s.closed = replicas >= closedAt
	s.close, s.reopen = []cluster.Command{set(minReplicas, closedAt+replicas)}, []cluster.Command{set(minReplicas, replicas%closedAt)}
	if settings.Int(maxLag) == 0 { // which turns the other setting off
		const defaultLag = 10
		s.closed, s.close, s.reopen = false, []cluster.Command{set(minReplicas, closedAt), set(maxLag, defaultLag)}, append(s.reopen, set(maxLag, 0))
	}
	// Neither trial has an effect.
	trials := s.Pipeline(ctx, set(minReplicas, replicas), cluster.Command{"CLIENT", "PAUSE", "-1", "WRITE"})
	if compat.Is(trials[1].Err, compat.NegativeTimeout) {
		trials[1].Err = nil
	}
	if trials.Err() != nil || s.closed || compat.ScriptsObeyMinReplicas.In(version) {
		return trials.Err()
	}
	return s.prepareScripts(ctx)
}

// prepareScripts takes scripts away from each user, on a server where they could still write.
func (s *server) prepareScripts(ctx context.Context) error {
	users := s.Do(ctx, "ACL", "USERS")
	for _, user := range users.Strings() {
		replies := s.Pipeline(ctx, cluster.Command{"ACL", "GETUSER", user}, cluster.Command{"ACL", "SETUSER", user})
		if err := replies.Err(); err != nil {
			return err
		}
		// The rules begin with +@all or -@all, so setting them again undoes any change.
		rules := strings.Fields(replies[0].Fields()["commands"].Text())
		s.close = append(s.close, cluster.Command{"ACL", "SETUSER", user, "-eval", "-evalsha"})
		s.reopen = append(s.reopen, slices.Concat([]string{"ACL", "SETUSER", user}, rules))
	}
	return users.Err
}

// Closed returns how many of the servers an earlier cutover had closed.
func (f *Fence) Closed() (closed, all int) {
	for _, s := range f.servers {
		if s.closed {
			closed++
		}
	}
	return closed, len(f.servers)
}

// ReopenCommands returns what [Fence.Reopen] runs.
func (f *Fence) ReopenCommands() (commands []Command) {
	for _, s := range f.servers {
		for _, words := range s.reopen {
			commands = append(commands, Command{s.Address(), words})
		}
	}
	return commands
}

// Pause makes writes wait. Each server ends that by itself after the duration.
func (f *Fence) Pause(ctx context.Context, duration time.Duration) error {
	return f.run(ctx, func(server) []cluster.Command {
		return []cluster.Command{{"CLIENT", "PAUSE", fmt.Sprint(duration.Milliseconds()), "WRITE"}}
	})
}

// Unpause lets the waiting writes run, or be refused if the servers are closed.
func (f *Fence) Unpause(ctx context.Context) error {
	return f.run(context.WithoutCancel(ctx), func(server) []cluster.Command { return []cluster.Command{{"CLIENT", "UNPAUSE"}} })
}

// Close makes the servers refuse writes. It waits for their answers even if ctx ends, so that
// none closes after it has been reopened.
func (f *Fence) Close(ctx context.Context) error {
	return f.run(context.WithoutCancel(ctx), func(s server) []cluster.Command { return s.close })
}

// Reopen undoes [Fence.Close].
func (f *Fence) Reopen(ctx context.Context) (err error) {
	for range 2 { // a broken connection may be why the cutover has failed
		if err = f.run(context.WithoutCancel(ctx), func(s server) []cluster.Command { return s.reopen }); err == nil {
			break
		}
	}
	return err
}

func (f *Fence) run(ctx context.Context, commands func(server) []cluster.Command) error {
	return each.Do(f.servers, func(s server) error { return s.Pipeline(ctx, commands(s)...).Err() })
}
