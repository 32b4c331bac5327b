// Package source turns each kind of deployment into the same thing: a list of
// servers to read, each with a rule for which of its keys count.
package source

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/textfile"
	"github.com/rcm-cli/rcm/internal/transfer/backup"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/internal/transfer/source/twemproxy"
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

	Database  *int   // the one that a proxy shows to its clients as 0
	Unmovable string // why keys must not be deleted from the source, if that is so
	Unsettled error  // why one scan of each part could miss keys, if that is so

	// Layout looks up the servers that now take the source's writes. It is nil if those cannot be followed.
	Layout func(context.Context) (*layout.Layout, error)

	// Home returns the server on which a proxy looks for a key. It is nil for any other source.
	Home func(key string) cluster.Conn

	Login Login
	Close func() // frees connections and servers

	Client *cluster.Client // for its servers, if they are live
	// These are for any Sentinels that watch servers which the user has named by address.
	sentinelClient *cluster.Client
	discovered     sync.Map // watchers, by the address of their master
}

func (s *Source) connect(login Login, seeds ...cluster.Address) {
	s.Login, s.Client = login, cluster.NewClient(login.Options, seeds...)
	login.User, login.Password, login.Credentials = login.SentinelUser, login.SentinelPassword, nil
	s.sentinelClient = cluster.NewClient(login.Options)
	s.Close = func() {
		s.Client.Close()
		s.sentinelClient.Close()
	}
}

// Login is how to reach the servers of a source.
type Login struct {
	cluster.Options
	SentinelUser, SentinelPassword string // empty if Sentinels need no login
}

const (
	readOnly = "is read-only"

	staleSource  risk.Code = "stale-source"
	truncatedAOF risk.Code = "truncated-aof"
)

// Reader reads one server from start to end.
type Reader func(ctx context.Context, server cluster.Conn) error

// Part is the share of a source that one server holds.
type Part struct {
	Name string
	// Visit calls read with the part's server, and again with any that takes over meanwhile.
	Visit func(ctx context.Context, read Reader) error
	// Recheck, if set, must be called after values were read and before they are written, so that
	// Visit knows which writes the next server must have.
	Recheck func(context.Context) error
	// Serves is false for a stray, which clients cannot see on this server. If it is nil, there are none.
	Serves func(db int, key string) bool
	// OutrankedBy are the servers whose copy of a key makes this server's copy a stray.
	OutrankedBy []cluster.Conn

	// Unloaded means that Visit has to load a file, which is too costly for planning. Keys then
	// holds the number of keys in each database, if that is known.
	Unloaded bool
	Keys     map[int]int64

	shard *backup.Shard // if it is a file of a backup
}

// PartOf returns one of the source's servers as a part: all its keys, or those that a proxy looks for there.
func (s *Source) PartOf(server cluster.Conn) Part {
	part := Part{Name: server.Address().String(), Visit: func(ctx context.Context, read Reader) error { return read(ctx, server) }}
	if s.Home != nil {
		part.Serves = func(_ int, key string) bool { return s.Home(key).Address() == server.Address() }
	}
	return part
}

// OpenServer opens the first address that answers: a standalone server, a replica, or a node's whole cluster.
func OpenServer(ctx context.Context, login Login, addresses ...cluster.Address) (*Source, error) {
	src := &Source{}
	src.connect(login, addresses...)
	if err := src.detect(ctx, addresses); err != nil {
		src.Close()
		return nil, err
	}
	return src, nil
}

func (s *Source) detect(ctx context.Context, addresses []cluster.Address) error {
	var failures []error
	for _, address := range addresses {
		node, err := s.Client.Inspect(ctx, address)
		switch {
		case err == nil:
			if login := s.Login; s.goesByHostnames(ctx, node) {
				s.Close()
				login.Hostnames = true
				s.connect(login, addresses...)
			}
			return s.openCluster(ctx, addresses)
		case errors.Is(err, cluster.ErrSentinel):
			return fmt.Errorf("%s is a Sentinel; write redis-sentinel://%[1]s/MASTER_NAME", address)
		case errors.Is(err, cluster.ErrStandalone), compat.Barred(err): // a hosted server may hide CLUSTER altogether
			return s.openStandalone(ctx, s.Client.Dial(address), err)
		}
		failures = append(failures, err)
	}
	return errors.Join(failures...)
}

// goesByHostnames reports whether a node sends clients to host names that work from here. A hosted cluster
// does, while the IPs that it announces are private. CLUSTER SLOTS shows that even where CONFIG is denied.
func (s *Source) goesByHostnames(ctx context.Context, node *cluster.Node) bool {
	if node.Hostname == "" {
		return false
	}
	named := slices.ContainsFunc(s.Client.Conn(node).Do(ctx, "CLUSTER", "SLOTS").Items(), func(slots cluster.Reply) bool {
		return slices.ContainsFunc(slots.Items(), func(endpoint cluster.Reply) bool {
			return len(endpoint.Items()) > 0 && endpoint.Items()[0].Text() == node.Hostname
		})
	})
	return named && !cluster.Transient(s.Client.Dial(cluster.Address{Host: node.Hostname, Port: node.Address.Port}).Do(ctx, "PING").Err)
}

func (s *Source) openStandalone(ctx context.Context, server cluster.Conn, noCluster error) error {
	info, err := layout.Describe(ctx, server)
	if err != nil {
		return err
	}
	// Reading one node of a cluster would miss the other shards. Where INFO is denied, a node gives
	// itself away by refusing keys of two slots in one command.
	if info.Int("cluster_enabled") == 1 || info["cluster_enabled"] == "" && compat.Is(server.Do(ctx, "EXISTS", "a", "b").Err, compat.CrossSlot, compat.Moved) {
		return noCluster
	}
	s.Kind, s.Name, s.Parts = Standalone, server.Address().String(), []Part{s.PartOf(server)}
	sole := func(string) int { return 0 }
	s.Layout = func(ctx context.Context) (*layout.Layout, error) { return s.layoutOf(ctx, sole, server) }
	if info["role"] == "master" || info["role"] == "" {
		return nil
	}
	s.Kind, s.Unmovable = Replica, readOnly
	switch master := info["master_host"] + ":" + info["master_port"]; {
	case info["master_link_status"] == "up":
	case info.Int("master_sync_in_progress") == 1 || info.Keys() == 0:
		return fmt.Errorf("%s is a replica that has not yet received the data of %s; wait for it, or import from that master", s.Name, master)
	default:
		message := fmt.Sprintf("%s has lost its master %s, so it may lack writes, and hold keys that were deleted since", s.Name, master)
		s.Risks = append(s.Risks, risk.Risk{Code: staleSource, Flag: risk.DataLoss, Remedy: "import from that master", Message: message})
	}
	return nil
}

func (s *Source) openCluster(ctx context.Context, given []cluster.Address) error {
	wait := nodestate.Wait{Needs: func(_ *cluster.Snapshot, n *cluster.Node) bool { return !n.Slots.IsZero() }}
	snapshot, err := wait.Observe(ctx, s.Client, nil)
	if err == nil {
		err = cmp.Or(discover.RequireNoCopies(ctx, s.Client, snapshot, given), wait.Require(snapshot))
	}
	if err != nil {
		return err
	}
	s.Kind, s.Name = Cluster, snapshot.Entry.String()
	s.Layout = func(ctx context.Context) (*layout.Layout, error) {
		snapshot, err := s.Client.Observe(ctx)
		if err != nil {
			return nil, err
		}
		return layout.OfCluster(ctx, s.Client, snapshot)
	}
	uncovered := cluster.AllSlots()
	for _, node := range snapshot.Masters() {
		if node.Slots.IsZero() && node.Info.Keys() == 0 {
			continue
		}
		if !node.Reachable() {
			return fmt.Errorf("the master of %s does not answer: %w", phrase.Slots(node.Slots), node.Err)
		}
		s.Parts = append(s.Parts, shard(node, s.Client.Conn(node)))
		uncovered = uncovered.Minus(node.Slots)
	}
	if !uncovered.IsZero() {
		return advice.Errorf("no master serves %s; run: %s", phrase.Slots(uncovered), advice.Command{Name: "fix", Cluster: s.Name})
	}
	for _, node := range snapshot.Reachable() {
		if open := node.View.Open(); !open.IsZero() {
			s.Unsettled = advice.Errorf("%s is moving %s, whose keys could be missed; let that end, or run: %s", node, phrase.Slots(open), advice.Run("fix", node))
		}
	}
	return nil
}

func shard(node *cluster.Node, server cluster.Conn) Part {
	return Part{
		Name:   node.String(),
		Serves: func(_ int, key string) bool { return node.Slots.Has(cluster.KeySlot(key)) },
		Visit: func(ctx context.Context, read Reader) error {
			readErr := read(ctx, server)
			// SCAN silently misses a key that moves away before it is reached.
			view, err := server.View(ctx)
			if err == nil && !node.Slots.Minus(view.Own().Slots.Minus(view.Open())).IsZero() {
				return fmt.Errorf("slots left %s while it was read, so keys may be missing; run again when the source has settled", node)
			}
			return cmp.Or(readErr, err)
		},
	}
}

// Proxy names a pool in a twemproxy configuration.
type Proxy struct {
	Path, Pool string
	Arch       twemproxy.Arch
	Database   *int // in place of the pool's
}

// OpenTwemproxy opens the backends of a pool. A password in login replaces the pool's.
func OpenTwemproxy(ctx context.Context, login Login, proxy Proxy) (*Source, error) {
	file, err := textfile.ReadRaw(ctx, proxy.Path, twemproxy.MaxFileSize)
	if err != nil {
		return nil, err
	}
	pool, err := twemproxy.ParsePool(file, proxy.Pool)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", proxy.Path, err)
	}
	login.Password = cmp.Or(login.Password, pool.Password)
	src := &Source{Kind: Twemproxy, Name: pool.Name, Database: cmp.Or(proxy.Database, &pool.DB)}
	src.connect(login)

	ring := pool.Ring(proxy.Arch)
	if ring == nil {
		src.Unmovable = "may hold several values for a key, of which all but one would be lost"
		src.Warnings = append(src.Warnings, "the pool distributes at random, so nobody can know which copy of a key is current: "+
			"where servers disagree, the last one listed wins")
	} else if pool.AutoEject {
		src.Warnings = append(src.Warnings, "the pool has auto_eject_hosts, so nobody can know whether a stray was written while "+
			"its server was ejected, and is the newer copy: keys are taken from where the proxy looks with all servers up")
	}

	// A server may be listed under several names.
	addresses := list.Map(pool.Servers, func(s twemproxy.Server) cluster.Address { return s.Address })
	distinct := list.Distinct(addresses)
	backends := list.Map(distinct, src.Client.Dial)
	backendOf := list.Map(addresses, func(a cluster.Address) int { return slices.Index(distinct, a) })
	owner := func(key string) int { return backendOf[ring.Locate([]byte(key))] }
	if ring != nil {
		src.Home = func(key string) cluster.Conn { return backends[owner(key)] }
		src.Layout = func(ctx context.Context) (*layout.Layout, error) { return src.layoutOf(ctx, owner, backends...) }
	}
	for i, backend := range backends {
		part := src.PartOf(backend)
		if ring == nil {
			part.OutrankedBy = backends[i+1:]
		}
		src.Parts = append(src.Parts, part)
	}
	if proxy.Database == nil && pool.DB != 0 && pool.Password != "" {
		if err := src.findDatabase(ctx, backends); err != nil {
			src.Close()
			return nil, err
		}
	}
	return src, nil
}

// findDatabase looks for the keys of a pool that has both redis_db and redis_auth. Unless patched,
// twemproxy 0.5 sends SELECT before AUTH, ignores the refusal, and so serves database 0.
func (s *Source) findDatabase(ctx context.Context, backends []cluster.Conn) error {
	var inZero, inConfigured bool
	for _, backend := range backends {
		info, err := backend.Info(ctx, "keyspace")
		if err != nil {
			return err
		}
		inZero, inConfigured = inZero || info.KeysIn(0) > 0, inConfigured || info.KeysIn(*s.Database) > 0
	}
	const quirk = "twemproxy 0.5 ignores redis_db in a pool with redis_auth"
	switch {
	case inZero && inConfigured:
		return fmt.Errorf("databases 0 and %d both hold keys, and %s; see which one the proxy writes to, and name it with --db", *s.Database, quirk)
	case inZero:
		s.Warnings = append(s.Warnings, fmt.Sprintf("database %d is empty, and %s, so database 0 is taken", *s.Database, quirk))
		s.Database = new(0)
	}
	return nil
}
