package cluster

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/trace"
)

// DefaultTimeout is the default of [Options.Timeout].
const DefaultTimeout = 5 * time.Second

// Options say how to reach and log in to every node.
type Options struct {
	// User may be empty for the default user, and may have no password.
	User, Password string

	// Credentials, if set, replaces User and Password, for secrets that rotate. It is called
	// for each new connection, and many times during a move, since nodes log in to each
	// other with the same credentials. So it should be quick, and safe for concurrent use.
	Credentials func(ctx context.Context) (user, password string, err error)

	// Renew, if set beside Credentials, is called when a node has refused credentials that were
	// taken at the given time or later. If it returns nil, the login is tried once more. It may
	// be slow. Many nodes may refuse at once, so it should not fetch again what it has fetched
	// since that time.
	Renew func(ctx context.Context, taken time.Time) error

	// Dialer, if set, opens every connection, such as through a tunnel or a port-forward.
	// It gets the address after AddressMap, and TLS is added to what it returns. The
	// connection must support deadlines.
	Dialer func(ctx context.Context, network, address string) (net.Conn, error)

	// TLS turns TLS on. A certificate must name the node's announced host name
	// if there is one, else TLS.ServerName if that is set, else its address.
	// TLS.VerifyConnection gets that name as the state's ServerName.
	TLS *tls.Config

	// Name, which cannot have spaces, goes to CLIENT SETNAME. A server that refuses it is used all the same.
	Name string

	// NoTouch asks that reading a key change neither its idle time nor its frequency. A server that refuses it is used all the same.
	NoTouch bool

	// Timeout bounds connecting, and waiting for the replies to a pipeline.
	Timeout time.Duration

	// AddressMap gives the address to dial for an announced one. An entry whose
	// ports are 0 maps a host and keeps the port. Nodes are never told of it.
	AddressMap map[Address]Address

	// Hostnames dials a node at the host name that it announces, if any, and not at its IP.
	Hostnames bool
}

func (o Options) dial(ctx context.Context, address Address, config *tls.Config) (net.Conn, error) {
	dial := o.Dialer
	if dial == nil {
		dial = (&net.Dialer{}).DialContext
	}
	network := "tcp"
	if strings.HasPrefix(address.String(), "/") { // a server behind twemproxy may be on a Unix socket
		network = "unix"
	}
	socket, err := dial(ctx, network, address.String())
	// A custom dialer's error is wrapped as net's are, so that [Transient] accepts it.
	if _, typed := errors.AsType[*net.OpError](err); err != nil && !typed {
		err = &net.OpError{Op: "dial", Net: network, Err: err}
	}
	if err != nil || config == nil {
		return socket, err
	}
	config = config.Clone()
	config.ServerName = cmp.Or(config.ServerName, address.Host)
	if verify := config.VerifyConnection; verify != nil {
		config.VerifyConnection = func(state tls.ConnectionState) error {
			state.ServerName = config.ServerName // crypto/tls leaves out an IP address
			return verify(state)
		}
	}
	secured := tls.Client(socket, config)
	if err := secured.HandshakeContext(ctx); err != nil {
		_ = socket.Close() // nothing but the handshake was sent
		return nil, err
	}
	return secured, nil
}

// Client talks to the nodes of one cluster. It is safe for concurrent use.
type Client struct {
	options Options
	seeds   []Address
	pool    *pool

	mu sync.Mutex
	// seedKeys remembers which seed led to which node. The seed's address is preferred,
	// since it is known to work and the announced one may be unreachable from here.
	seedKeys map[NodeID]connKey
	latest   *Snapshot
	busHosts map[string]string // by run ID
}

// NewClient returns a client that finds the cluster through the first seed that answers. It connects when used.
func NewClient(options Options, seeds ...Address) *Client {
	options.Timeout = cmp.Or(options.Timeout, DefaultTimeout)
	return &Client{options: options, seeds: slices.Clone(seeds), pool: newPool(options), seedKeys: map[NodeID]connKey{}, busHosts: map[string]string{}}
}

// Options returns the client's options, with the defaults filled in.
func (c *Client) Options() Options { return c.options }

// Close closes every connection. Commands that are under way fail.
func (c *Client) Close() { c.pool.close() }

// Conn returns a handle for a node. Every connection behind it first confirms
// the node's ID, and fails with a [*StrangerError] if another node answers.
func (c *Client) Conn(node *Node) Conn {
	host := cmp.Or(node.Address.Host, node.Hostname)
	address := Address{host, node.Address.Port}
	names := []Address{address, {node.Hostname, address.Port}}
	if c.options.Hostnames && node.Hostname != "" {
		slices.Reverse(names)
	}
	return Conn{client: c, name: names[0], timeout: c.options.Timeout, connKey: connKey{
		dial:       c.mapped(names...),
		serverName: cmp.Or(node.Hostname, c.serverName(host)),
		id:         node.ID,
	}}
}

// Dial returns a handle for whatever server answers at an address.
func (c *Client) Dial(address Address) Conn { return c.Conn(&Node{Member: Member{Address: address}}) }

func (c *Client) serverName(host string) string {
	if c.options.TLS == nil {
		return ""
	}
	return cmp.Or(c.options.TLS.ServerName, host)
}

// mapped applies the address map to the first of a node's names that it knows.
func (c *Client) mapped(names ...Address) Address {
	for _, name := range names {
		if to, ok := c.options.AddressMap[name]; ok {
			return to
		}
	}
	for _, name := range names {
		if to, ok := c.options.AddressMap[Address{Host: name.Host}]; ok {
			return Address{to.Host, cmp.Or(to.Port, name.Port)}
		}
	}
	return names[0]
}

// AskAll calls ask for all items at once, up to a limit that suits the open
// files of an ordinary process, and returns the answers in the same order.
func AskAll[Item, Answer any](items []Item, ask func(Item) Answer) []Answer {
	return list.CollectAtOnce(items, ask)
}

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

// Pipeline sends commands together and returns a reply for each. One that fails does not stop the rest.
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
	failed := list.Filter(replies, func(reply Reply) bool { return reply.Err != nil })
	tracer.RoundTrip(c.name.String(), start, list.Map(commands, Command.name), len(failed))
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
		return slices.Repeat(Replies{{Err: failure}}, len(commands)), nil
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
