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

	// Name, if set, is given to every connection with CLIENT SETNAME. It cannot have
	// spaces. A server that refuses it is used all the same.
	Name string

	// Timeout bounds connecting, and waiting for the replies to a pipeline.
	Timeout time.Duration

	// AddressMap gives the address to dial for an announced one. An entry whose
	// ports are 0 maps a host and keeps the port. Nodes are never told of it.
	AddressMap map[Address]Address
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
}

// NewClient returns a client that finds the cluster through the first of the
// seeds that answers. It connects only when it is used.
func NewClient(options Options, seeds ...Address) *Client {
	options.Timeout = cmp.Or(options.Timeout, DefaultTimeout)
	return &Client{options: options, seeds: slices.Clone(seeds), pool: newPool(options), seedKeys: map[NodeID]connKey{}}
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
	return Conn{client: c, name: address, timeout: c.options.Timeout, connKey: connKey{
		dial:       c.mapped(address, Address{node.Hostname, address.Port}),
		serverName: cmp.Or(node.Hostname, c.serverName(host)),
		id:         node.ID,
	}}
}

// Dial returns a handle for whatever server answers at an address.
func (c *Client) Dial(address Address) Conn {
	return Conn{client: c, name: address, timeout: c.options.Timeout, connKey: connKey{
		dial:       c.mapped(address),
		serverName: c.serverName(address.Host),
	}}
}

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
