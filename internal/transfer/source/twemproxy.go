package source

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/support/textfile"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/internal/transfer/source/twemproxy"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Proxy names a pool in a twemproxy configuration.
type Proxy struct {
	Path, Pool string
	Arch       twemproxy.Arch
	Database   *int // in place of the pool's
}

// OpenTwemproxy opens the backends of a pool. A password in login takes the
// place of the pool's.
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
	client := src.connect(login)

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
	var backends []cluster.Conn
	backendOf := make([]int, len(pool.Servers))
	for i, server := range pool.Servers {
		if first := slices.IndexFunc(pool.Servers, func(s twemproxy.Server) bool { return s.Address == server.Address }); first < i {
			backendOf[i] = backendOf[first]
		} else {
			backendOf[i], backends = len(backends), append(backends, client.Dial(server.Address))
		}
	}
	owner := func(key string) int { return backendOf[ring.Locate([]byte(key))] }
	if ring != nil {
		src.Home = func(key string) cluster.Conn { return backends[owner(key)] }
		src.Layout = func(ctx context.Context) (*layout.Layout, error) {
			l, err := src.layoutOf(ctx, backends...)
			if err == nil {
				l.Owner = owner
			}
			return l, err
		}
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

// findDatabase looks for the keys of a pool that has both redis_db and
// redis_auth. twemproxy 0.5 sends SELECT before AUTH, ignores the refusal, and
// so serves database 0. Patched builds do not.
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
