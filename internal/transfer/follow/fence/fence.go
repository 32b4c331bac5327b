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

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	minReplicas, maxLag, readOnly = "min-replicas-to-write", "min-replicas-max-lag", "replica-read-only"

	// closedAt is added to min-replicas-to-write, so that a later run can tell a closed source and its old value.
	closedAt = 1_000_000
)

// Fence is the commands that close and reopen the servers of a source.
type Fence struct {
	Denied       error                     // why the servers cannot be paused or closed, if that is so
	TakesScripts bool                      // a closed source has also lost EVAL and EVALSHA, by ACL
	Closed       int                       // how many of the masters an earlier cutover has closed
	Open         map[cluster.Address]error // why each of these replicas cannot be closed

	masters, replicas []*server
	timeout           time.Duration
}

type server struct {
	cluster.Conn
	closed, isReplica, takesScripts bool
	close, reopen                   []cluster.Command
	denied                          error
	closing                         chan error // gets the answer to close, once that has been sent
}

// Command is to be run on a server.
type Command struct {
	Server cluster.Conn
	Words  cluster.Command
}

// Prepare asks each server what it allows, and changes nothing.
func Prepare(ctx context.Context, servers []layout.Server, timeout time.Duration) (*Fence, error) {
	masters, err := list.MapAtOnce(servers, func(s layout.Server) (*server, error) {
		master := &server{Conn: s.WithTimeout(timeout)}
		err := master.prepare(ctx, s.Info.Version())
		if compat.Barred(err) {
			master.denied, err = err, nil
		}
		return master, err
	})
	f := &Fence{masters: masters, Open: map[cluster.Address]error{}, timeout: timeout}
	f.Closed = len(list.Filter(masters, func(s *server) bool { return s.closed }))
	for _, s := range masters {
		f.Denied, f.TakesScripts = cmp.Or(f.Denied, s.denied), f.TakesScripts || s.takesScripts
	}
	return f, err
}

// AddReplicas has the replicas closed too, since a failover would make one take writes. The
// setting has no effect on a server while it is a replica.
func (f *Fence) AddReplicas(ctx context.Context, from *layout.Layout) error {
	replicas, err := from.Replicas(ctx)
	for _, s := range cluster.AskAll(replicas, func(r layout.Replica) *server {
		replica := &server{Conn: r.Conn, denied: r.Err, isReplica: r.Info["master_host"] != ""}
		if r.Err == nil {
			replica.denied = replica.prepare(ctx, r.Info.Version())
		}
		return replica
	}) {
		if s.denied != nil {
			f.Open[s.Address()] = s.denied
		} else {
			f.replicas, f.TakesScripts = append(f.replicas, s), f.TakesScripts || s.takesScripts
		}
	}
	return cmp.Or(err, context.Cause(ctx))
}

func (f *Fence) servers() []*server { return slices.Concat(f.masters, f.replicas) }

func set(name string, value int64) cluster.Command {
	return cluster.Command{"CONFIG", "SET", name, strconv.FormatInt(value, 10)}
}

func (s *server) prepare(ctx context.Context, version cluster.Version) error {
	settings, err := s.Config(ctx, minReplicas, maxLag, readOnly)
	if err != nil {
		return err
	}
	if settings[minReplicas] == "" {
		return &cluster.CommandError{Node: s.Address(), Command: "CONFIG GET", Err: cluster.Refusal("ERR it has no " + minReplicas)}
	}
	replicas := settings.Int(minReplicas)
	s.closed = replicas >= closedAt
	s.close, s.reopen = []cluster.Command{set(minReplicas, closedAt+replicas%closedAt)}, []cluster.Command{set(minReplicas, replicas%closedAt)}
	if settings.Int(maxLag) == 0 { // a lag of 0 turns min-replicas-to-write off
		const defaultLag = 10
		s.closed, s.close, s.reopen = false, []cluster.Command{set(minReplicas, closedAt), set(maxLag, defaultLag)}, append(s.reopen, set(maxLag, 0))
	}
	if settings[readOnly] == "no" { // or it would take writes as a replica
		s.close, s.reopen = append(s.close, cluster.Command{"CONFIG", "SET", readOnly, "yes"}), append(s.reopen, cluster.Command{"CONFIG", "SET", readOnly, "no"})
	}
	// Find out whether both commands are allowed. With these arguments, neither changes anything.
	trials := s.Pipeline(ctx, set(minReplicas, replicas), cluster.Command{"CLIENT", "PAUSE", "-1", "WRITE"})
	if compat.Is(trials[1].Err, compat.NegativeTimeout) {
		trials[1].Err = nil
	}
	s.takesScripts = trials.Err() == nil && !compat.ScriptsObeyMinReplicas.In(version)
	if !s.takesScripts || s.closed {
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

// ReopenCommands returns those that undo [Fence.Close].
func (f *Fence) ReopenCommands() []Command {
	return list.FlatMap(f.servers(), func(s *server) []Command {
		return list.Map(s.reopen, func(words cluster.Command) Command { return Command{s.Conn, words} })
	})
}

// Pause makes writes wait. Each server ends that by itself after the duration.
func (f *Fence) Pause(ctx context.Context, duration time.Duration) error {
	return list.DoAtOnce(f.masters, func(s *server) error { return s.Do(ctx, pipeline.Pause(duration)...).Err })
}

// Close makes the servers refuse writes. If it fails, some may do so now or later, until [Fence.Abort].
func (f *Fence) Close(ctx context.Context) error {
	return list.DoAtOnce(f.servers(), func(s *server) error {
		s.closing = make(chan error, 1)
		go func() {
			s.closing <- s.Pipeline(context.WithoutCancel(ctx), s.close...).Err()
			close(s.closing)
		}()
		select {
		case err := <-s.closing:
			return cmp.Or(err, s.confirmRole(ctx))
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	})
}

// confirmRole fails if a replica was promoted before it was closed, since it may have taken writes.
func (s *server) confirmRole(ctx context.Context) error {
	if !s.isReplica {
		return nil
	}
	info, err := layout.Describe(ctx, s.Conn, "replication")
	if info["role"] == "master" {
		return layout.ChangedError(fmt.Sprintf("%s has become a master", s.Address()))
	}
	return err
}

// Unpause ends the pause of closed servers, which then refuse the writes that have waited.
func (f *Fence) Unpause(ctx context.Context) error {
	return list.DoAtOnce(f.masters, func(s *server) error { return s.unpause(ctx) })
}

func (s *server) unpause(ctx context.Context) error {
	return s.Do(context.WithoutCancel(ctx), pipeline.Unpause...).Err
}

// Abort reopens each server and then ends its pause, so that the writes that have waited succeed.
// No server waits for another. It fails if one may still be closed.
func (f *Fence) Abort(ctx context.Context) error {
	ctx = context.WithoutCancel(ctx)
	return list.DoAtOnce(f.servers(), func(s *server) (err error) {
		if s.closing != nil {
			<-s.closing //nolint:errcheck // Only the order matters: the server must close before it reopens.
			err = poll.Schedule{Interval: 20 * time.Millisecond, MaxInterval: time.Second, Timeout: f.timeout}.Retry(ctx, func(time.Duration) (bool, error) {
				err := s.Pipeline(ctx, s.reopen...).Err()
				return cluster.Transient(err), err
			})
		}
		if slices.Contains(f.masters, s) {
			_ = s.unpause(ctx) // if this fails, the pause still ends at its limit
		}
		return err
	})
}

// IsClosed reports whether a cutover has closed a server, given its INFO.
func IsClosed(ctx context.Context, server cluster.Conn, info cluster.Info) bool {
	if info["min_slaves_good_slaves"] == "" {
		return false
	}
	settings, _ := server.Config(ctx, minReplicas) // where it is denied, rcm cannot tell
	return settings.Int(minReplicas) >= closedAt
}
