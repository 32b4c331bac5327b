// Package source turns each kind of deployment into the same thing: a list of
// servers to read, each with a rule for which of its keys count.
package source

import (
	"context"
	"sync"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Kind is a kind of source.
type Kind string

// The kinds of source.
const (
	Standalone Kind = "server"
	Replica    Kind = "replica"
	Cluster    Kind = "cluster"
	Sentinel   Kind = "sentinel"
	Twemproxy  Kind = "twemproxy"
	File       Kind = "rdb"
	Backup     Kind = "backup"
)

// Source is where keys come from.
type Source struct {
	Kind     Kind
	Name     string
	Parts    []Part
	Warnings []string
	Risks    []risk.Risk

	// Database is the one database that a proxy shows to its clients as 0.
	Database *int
	// InTurn means that the parts are read one at a time.
	InTurn bool
	// Unmovable says why keys must not be deleted from the source, if that is so.
	Unmovable string
	// Unsettled says why one scan of each part could miss keys, if that is so.
	Unsettled error

	// Layout looks up the servers that take the source's writes at present. It is nil if writes
	// cannot be followed.
	Layout func(context.Context) (*layout.Layout, error)

	// Home returns the server on which a proxy looks for a key. It is nil for any other source.
	Home func(key string) cluster.Conn

	Login Login

	// Close frees connections and servers.
	Close func()

	client *cluster.Client // for its servers
	// These are for any Sentinels that watch servers which the user has named by address.
	sentinelClient *cluster.Client
	discovered     sync.Map // watchers, by the address of their master
}

// connect gives the source its clients, and returns the one for its servers.
func (s *Source) connect(login Login, seeds ...cluster.Address) *cluster.Client {
	servers := cluster.NewClient(login.Options, seeds...)
	s.Login, s.client, s.sentinelClient = login, servers, cluster.NewClient(login.forSentinels())
	s.Close = func() {
		servers.Close()
		s.sentinelClient.Close()
	}
	return servers
}

// Login is how to reach the servers of a source.
type Login struct {
	cluster.Options
	// These are empty if Sentinels need no login.
	SentinelUser, SentinelPassword string
}

func (l Login) forSentinels() cluster.Options {
	l.User, l.Password, l.Credentials = l.SentinelUser, l.SentinelPassword, nil
	return l.Options
}

const readOnly = "is read-only"

// Reader reads one server from start to end.
type Reader func(ctx context.Context, server cluster.Conn) error

// Part is the share of a source that one server holds.
type Part struct {
	Name string
	// Visit calls read with the part's server. If another server takes over
	// meanwhile, it calls read again with that one.
	Visit func(ctx context.Context, read Reader) error
	// Recheck, if set, must be called after values were read and before they are written, so that
	// Visit knows which writes the next server must have.
	Recheck func(context.Context) error
	// Serves reports whether clients can see a key on this server. If not, it is a stray. Nil
	// accepts all keys.
	Serves func(db int, key string) bool
	// OutrankedBy are the servers whose copy of a key makes this server's copy a stray.
	OutrankedBy []cluster.Conn

	// Unloaded means that Visit has to load a file, which is too costly for planning. Keys then
	// holds the number of keys in each database, if that is known.
	Unloaded bool
	Keys     map[int]int64
}

// PartOf returns the part that is one of the source's servers: all its keys, or those that a proxy
// looks for there.
func (s *Source) PartOf(server cluster.Conn) Part {
	part := Part{
		Name:  server.Address().String(),
		Visit: func(ctx context.Context, read Reader) error { return read(ctx, server) },
	}
	if s.Home != nil {
		part.Serves = func(_ int, key string) bool { return s.Home(key).Address() == server.Address() }
	}
	return part
}
