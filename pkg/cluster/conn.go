package cluster

import (
	"context"
	"errors"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/trace"
)

// Conn is a cheap handle for one server. Each call borrows a connection of its
// own, so state such as ASKING or MULTI must not outlive one pipeline.
// Cancelling a call's context interrupts it at once.
type Conn struct {
	client  *Client
	name    Address
	connKey connKey
	timeout time.Duration
}

// Address returns the server's address as announced or given.
func (c Conn) Address() Address { return c.name }

// Database returns a handle whose commands run in the given database.
func (c Conn) Database(number int) Conn {
	c.connKey.database = number
	return c
}

// WithTimeout returns a handle that waits this long for replies.
func (c Conn) WithTimeout(timeout time.Duration) Conn {
	c.timeout = timeout
	return c
}

// Do runs one command.
func (c Conn) Do(ctx context.Context, command ...string) Reply { return c.Pipeline(ctx, command)[0] }

// Pipeline sends commands together and returns a reply for each. A command
// that fails does not stop those after it.
func (c Conn) Pipeline(ctx context.Context, commands ...Command) Replies {
	if len(commands) == 0 {
		return nil
	}
	replies, link := c.exchange(ctx, commands)
	if link != nil {
		c.client.pool.put(link)
	}
	return replies
}

// Socket returns a new connection, logged in and confirmed, for exchanges that
// are not request and reply. The caller sets its deadlines and closes it.
func (c Conn) Socket(ctx context.Context) (net.Conn, error) {
	// A server that cannot save refuses PING, as may an ACL, and still serves reads.
	return c.takeOver(ctx, func(err error) bool { return Refused(err, "MISCONF") || Unavailable(err) }, Command{"PING"})
}

// takeOver runs commands and hands their connection to the caller. Only the last command has
// to succeed, or to fail with a refusal that harmless accepts.
func (c Conn) takeOver(ctx context.Context, harmless func(refusal error) bool, commands ...Command) (net.Conn, error) {
	replies, link := c.exchange(ctx, commands)
	if err := replies[len(replies)-1].Err; err != nil && (link == nil || !harmless(err)) {
		if link != nil {
			link.close() // the other commands may have changed its state
		}
		return nil, err
	}
	return link.surrender()
}

// exchange returns the link that it used, unless that broke.
func (c Conn) exchange(ctx context.Context, commands []Command) (Replies, *link) {
	tracer := trace.From(ctx)
	if tracer == nil {
		return c.send(ctx, commands)
	}
	start := time.Now()
	replies, link := c.send(ctx, commands)
	names, failures := make([]string, len(commands)), 0
	for i, command := range commands {
		if names[i] = command.tracedName(); replies[i].Err != nil {
			failures++
		}
	}
	tracer.RoundTrip(c.name.String(), start, names, failures)
	return replies, link
}

func (c Conn) send(ctx context.Context, commands []Command) (Replies, *link) {
	c.client.mu.Lock()
	seedKey, viaSeed := c.client.seedKeys[c.connKey.id]
	c.client.mu.Unlock()
	connKey := c.connKey
	if viaSeed {
		connKey.dial, connKey.serverName = seedKey.dial, seedKey.serverName
	}

	replies, link, err := c.client.pool.exchange(ctx, connKey, c.timeout, commands)
	if _, stranger := errors.AsType[*StrangerError](err); stranger && viaSeed {
		// The seed is a load balancer. Nothing was sent, so it is safe to try again.
		c.client.mu.Lock()
		delete(c.client.seedKeys, c.connKey.id)
		c.client.mu.Unlock()
		return c.send(ctx, commands)
	}
	if err != nil {
		failure := &CommandError{Node: c.name, Err: err}
		if _, unsent := errors.AsType[connectError](err); !unsent {
			failure.Command = commands[0].name()
		}
		replies = make(Replies, len(commands))
		for i := range replies {
			replies[i].Err = failure
		}
		return replies, nil
	}
	for i, command := range commands {
		if err := replies[i].Err; err != nil {
			replies[i].Err = &CommandError{Node: c.name, Command: command.name(), Err: err}
		}
	}
	return replies, link
}

// View asks the node for its picture of the cluster.
func (c Conn) View(ctx context.Context) (*View, error) {
	return c.parseView(c.Do(ctx, "CLUSTER", "NODES"))
}

func (c Conn) parseView(reply Reply) (*View, error) {
	if reply.Err != nil {
		return nil, reply.Err
	}
	view, err := ParseView(reply.Text())
	if err != nil {
		return nil, &CommandError{Node: c.name, Command: "CLUSTER NODES", Err: err}
	}
	return view, nil
}

// Info returns the named sections of INFO, or the default ones.
func (c Conn) Info(ctx context.Context, sections ...string) (Info, error) {
	commands := []Command{{"INFO"}}
	if len(sections) > 0 {
		commands = oneEach(Command{"INFO"}, sections)
	}
	replies := c.Pipeline(ctx, commands...)
	return infoFrom(replies), replies.Err()
}

func infoFrom(replies Replies) Info {
	info := make(Info, list.Sum(replies, func(reply Reply) int { return strings.Count(reply.Text(), "\n") }))
	for _, reply := range replies {
		info.add(reply.Text())
	}
	return info
}

// Config returns the settings with the given names, less those that the server
// does not have. Where CONFIG is denied or renamed, the error is [Unavailable].
func (c Conn) Config(ctx context.Context, names ...string) (Info, error) {
	replies := c.Pipeline(ctx, oneEach(Command{"CONFIG", "GET"}, names)...)
	settings := Info{}
	for _, reply := range replies {
		for name, value := range reply.Fields() {
			settings[name] = value.Text()
		}
	}
	return settings, replies.Err()
}

// oneEach makes a command for each name, since before Redis 7 INFO and CONFIG GET take only one.
func oneEach(prefix Command, names []string) []Command {
	return list.Map(names, func(name string) Command { return append(slices.Clip(prefix), name) })
}
