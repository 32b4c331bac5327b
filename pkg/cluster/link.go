package cluster

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/rcm-cli/rcm/internal/support/list"
)

// connKey is the pool's key: connections with the same one are interchangeable.
type connKey struct {
	dial       Address
	serverName string // for TLS
	id         NodeID // to confirm, if known
	database   int
}

type link struct {
	connection
	connKey  connKey
	lastUsed time.Time // under the pool's lock
}

// connection keeps go-redis's types out of [Client]. If they can be reached from it,
// each package that imports this one compiles thousands of their method wrappers again.
type connection interface {
	run(ctx context.Context, timeout time.Duration, commands []Command) (Replies, error)
	surrender() (net.Conn, error)
	close()
}

// redisConnection is a go-redis client with a single connection. It keeps the socket so that
// a cancelled call can close it, which go-redis never does. After a failure the whole client is
// discarded, because go-redis would go on returning its last dial error.
type redisConnection struct {
	connKey connKey
	client  *redis.Client
	setup   []Command // until it has been sent

	mu      sync.Mutex
	socket  net.Conn
	greeted bool  // the socket is logged in and confirmed
	refusal error // why the node's identity was not confirmed
}

// connectError marks a failure before any command was sent.
type connectError struct{ error }

func (e connectError) Unwrap() error { return e.error }

func newLink(options Options, connKey connKey) *link {
	c := &redisConnection{connKey: connKey}
	if options.Name != "" {
		c.setup = append(c.setup, Command{"CLIENT", "SETNAME", options.Name})
	}
	if options.NoTouch {
		c.setup = append(c.setup, Command{"CLIENT", "NO-TOUCH", "ON"})
	}
	c.client = redis.NewClient(&redis.Options{
		Addr:                       connKey.dial.String(),
		DB:                         connKey.database,
		Username:                   options.User,
		Password:                   options.Password,
		AuthEmptyPassword:          true,
		CredentialsProviderContext: options.Credentials,
		Dialer:                     func(ctx context.Context, _, _ string) (net.Conn, error) { return c.dial(ctx, options) },
		OnConnect:                  c.confirm,

		// Replies have one shape on every server.
		Protocol: 2,
		// A command that may have run must not run again.
		MaxRetries:    -1,
		DialerRetries: 1,
		// Each exchange brings its own deadline.
		DialTimeout:           options.Timeout,
		ReadTimeout:           -1,
		WriteTimeout:          -1,
		ContextTimeoutEnabled: true,

		// With a link to each node, the default buffers would be half of the heap.
		ReadBufferSize:  8 << 10,
		WriteBufferSize: 16 << 10, // what a server reads at once

		PoolSize:                 1,
		PipelinePoolSize:         -1,
		DisableIdentity:          true,
		MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled, EndpointType: maintnotifications.EndpointTypeNone},
	})
	return &link{connection: c, connKey: connKey}
}

func (c *redisConnection) dial(ctx context.Context, options Options) (net.Conn, error) {
	config := options.TLS.Clone()
	if config != nil {
		config.ServerName = c.connKey.serverName
	}
	c.mu.Lock()
	c.socket, c.greeted, c.refusal = nil, false, nil
	c.mu.Unlock()
	socket, err := options.dial(ctx, c.connKey.dial, config)
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.socket = socket
	return socket, nil
}

// confirm runs on every new socket, also those that go-redis opens by itself.
func (c *redisConnection) confirm(ctx context.Context, conn *redis.Conn) (err error) {
	if want := c.connKey.id; want != "" {
		var got string
		got, err = conn.ClusterMyID(ctx).Result()
		if err == nil && NodeID(got) != want || redis.HasErrorPrefix(err, clusterDisabled) {
			err = &StrangerError{Want: want, Got: NodeID(got)}
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.greeted, c.refusal = err == nil, err
	return err
}

// run returns an error only if the connection is broken.
func (c *redisConnection) run(ctx context.Context, timeout time.Duration, commands []Command) (Replies, error) {
	bounded, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	keep := context.AfterFunc(ctx, c.close)

	pipeline := c.client.Pipeline()
	queue(bounded, pipeline, c.setup) // sent with the first commands, it costs no round trip and follows the check of the ID
	c.setup = nil
	results := queue(bounded, pipeline, commands)
	_, err := pipeline.Exec(bounded)
	if !keep() {
		return nil, context.Cause(ctx)
	}

	c.mu.Lock()
	connected, greeted, refusal := c.socket != nil, c.greeted, c.refusal
	c.mu.Unlock()
	if !greeted {
		if refusal != nil {
			err = refusal
		}
		if connected && isTimeout(err) {
			err = errors.Join(err, ErrNoReply)
		}
		return nil, connectError{explain(err, timeout)}
	}
	replies := make(Replies, len(results))
	for i, result := range results {
		switch value, err := result.Result(); {
		case err == nil:
			replies[i].value = value
		case errors.Is(err, redis.Nil):
		case isTimeout(err):
			return nil, explain(errors.Join(err, ErrNoReply), timeout)
		default:
			if replies[i].Err = explain(err, timeout); !Refused(replies[i].Err) {
				return nil, replies[i].Err
			}
		}
	}
	return replies, nil
}

func queue(ctx context.Context, pipeline redis.Pipeliner, commands []Command) []*redis.Cmd {
	// Unlike a string, a pointer is stored in an interface without an allocation.
	arguments := make([]any, 0, list.Sum(commands, func(command Command) int { return len(command) }))
	results := make([]*redis.Cmd, len(commands))
	for i, command := range commands {
		start := len(arguments)
		for j := range command {
			arguments = append(arguments, &command[j])
		}
		results[i] = pipeline.Do(ctx, arguments[start:len(arguments):len(arguments)]...)
	}
	return results
}

func explain(err error, timeout time.Duration) error {
	if refusal, ok := errors.AsType[redis.Error](err); ok {
		return newRefusal(refusal)
	}
	switch opErr, isOp := errors.AsType[*net.OpError](err); {
	case isTimeout(err):
		return networkError{fmt.Sprintf("no answer within %v", timeout), err}
	case isHangUp(err):
		return networkError{"the connection was closed", err}
	case isOp && opErr.Op == "dial":
		return networkError{opErr.Err.Error(), err}
	}
	return err
}

// surrender hands the socket to the caller, who then closes the client through it.
func (c *redisConnection) surrender() (net.Conn, error) {
	c.mu.Lock()
	socket := c.socket
	c.mu.Unlock()
	if err := socket.SetDeadline(time.Time{}); err != nil {
		c.close()
		return nil, fmt.Errorf("%s: %w", c.connKey.dial, err)
	}
	return surrendered{socket, c}, nil
}

type surrendered struct {
	net.Conn
	owner connection
}

func (s surrendered) Close() error {
	s.owner.close()
	return nil
}

// close may be called at any time, and more than once. The socket goes first,
// because closing a go-redis client waits for a read that is under way.
func (c *redisConnection) close() {
	c.mu.Lock()
	socket := c.socket
	c.mu.Unlock()
	if socket != nil {
		_ = socket.Close()
	}
	_ = c.client.Close()
}
