// Package layout says which servers hold a deployment's keys at present, and notices when others
// take over.
package layout

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// ChangedError means that a layout is out of date.
type ChangedError string

func (e ChangedError) Error() string { return string(e) }

// UnconfirmedError means that a layout may be out of date. Following can go on, but a cutover cannot.
type UnconfirmedError string

func (e UnconfirmedError) Error() string { return string(e) }

// ErrDeposed means that a server that was named by its address is no longer its group's master.
var ErrDeposed = errors.New("the source is no longer the master")

// Server is a server, as it was when the layout was made.
type Server struct {
	cluster.Conn
	Info cluster.Info

	position *position
}

// Layout is safe for concurrent use.
type Layout struct {
	Servers []Server
	// Owner returns the index of the server to ask first for a key.
	Owner func(key string) int
	// Find returns the index of the server to which a redirect points, or -1.
	Find func(cluster.Address) int
	// Confirm fails with a [ChangedError] if other servers have been chosen.
	Confirm func(context.Context) error
	// Replicas looks up those of the servers, with the ones that are down and may come back.
	Replicas func(context.Context) ([]Replica, error)

	// FailoverAfter is how long a server may be silent before it is failed over, or 0 for ever.
	FailoverAfter time.Duration
	// Unwatchable says why the servers' Sentinels, if they have any, are not known.
	Unwatchable error

	sharded bool // keys can move between the servers
}

// Of returns the layout of servers that are not in cluster mode. The first owns every key,
// unless the caller replaces Owner.
func Of(ctx context.Context, conns ...cluster.Conn) (*Layout, error) {
	servers, err := each.Map(conns, func(conn cluster.Conn) (Server, error) {
		info, err := Describe(ctx, conn)
		if err == nil && (info["loading"] == "1" || info["master_link_status"] == "down") {
			err = fmt.Errorf("%s is loading its data, or is a replica without a link to its master", conn.Address())
		}
		return NewServer(conn, info), err
	})
	return &Layout{
		Servers: servers,
		Owner:   func(string) int { return 0 },
		Find:    func(cluster.Address) int { return -1 },
		Confirm: func(context.Context) error { return nil },
	}, err
}

// Describe returns the named sections of INFO or the default ones, as far as the server shows them.
func Describe(ctx context.Context, server cluster.Conn, sections ...string) (cluster.Info, error) {
	info, err := server.Info(ctx, sections...)
	if compat.Barred(err) {
		info[dbSize] = server.Do(ctx, "DBSIZE").Text()
		maps.Copy(info, compat.VersionFromHello(ctx, server))
		return info, nil
	}
	return info, err
}

// DescribeWhenFree is [Describe], and waits while the server runs a long script.
func DescribeWhenFree(ctx context.Context, server cluster.Conn, timeout time.Duration, sections ...string) (info cluster.Info, err error) {
	err = poll.Schedule{Interval: 10 * time.Millisecond, MaxInterval: 100 * time.Millisecond, Timeout: timeout}.Retry(ctx, func(time.Duration) (bool, error) {
		info, err = Describe(ctx, server, sections...)
		return compat.Is(err, compat.Busy), err
	})
	return info, err
}

const dbSize = "dbsize"

// ShowsInfo reports whether [Describe] was allowed INFO.
func ShowsInfo(info cluster.Info) bool {
	_, instead := info[dbSize]
	return !instead
}

// Keys returns the number of keys that [Describe] has found.
func Keys(info cluster.Info) int64 { return max(info.Keys(), info.Int(dbSize)) }

// KeysByDatabase returns the number of keys in each database that INFO lists.
func KeysByDatabase(info cluster.Info) map[int]int64 {
	keys := map[int]int64{}
	for _, db := range info.Databases() {
		keys[db] = info.KeysIn(db)
	}
	return keys
}

// Check returns each server's INFO with its commandstats. It fails with a [ChangedError] if a
// server has restarted, changed its role or been replaced, even if others do not answer.
func (l *Layout) Check(ctx context.Context) ([]cluster.Info, error) {
	infos, errs := make([]cluster.Info, len(l.Servers)), make([]error, len(l.Servers)+1)
	var asking sync.WaitGroup
	var unconfirmed error
	start := time.Now()
	asking.Go(func() {
		if unconfirmed = l.Confirm(ctx); !errors.As(unconfirmed, new(UnconfirmedError)) {
			errs[len(l.Servers)] = unconfirmed
		}
	})
	for i, server := range l.Servers {
		asking.Go(func() {
			infos[i], errs[i] = Describe(ctx, server.Conn, "server", "persistence", "replication", "stats", "keyspace", "commandstats")
			if errs[i] = cmp.Or(errs[i], server.compare(infos[i])); errs[i] == nil {
				server.position.note(infos[i], false)
			}
		})
	}
	asking.Wait()
	err := firstChange(errs)
	for _, server := range l.Servers {
		if err == nil && unconfirmed == nil {
			server.position.settle(start)
		}
	}
	return infos, err
}

func (s Server) compare(now cluster.Info) error {
	differs := func(field string) bool { return now[field] != s.Info[field] && now[field] != "" }
	switch {
	case differs("run_id"):
		return ChangedError(fmt.Sprintf("%s has restarted", s.Address()))
	case differs("role"), differs("master_replid2"): // the latter shows a failover there and back
		return ChangedError(fmt.Sprintf("%s has been through a failover", s.Address()))
	case differs("master_link_status"), now["master_host"] != "" && differs("master_replid"):
		return ChangedError(fmt.Sprintf("%s has lost the link to its master", s.Address()))
	}
	return nil
}

// firstChange prefers a [ChangedError] to other errors, which it may explain.
func firstChange(errs []error) error {
	if i := slices.IndexFunc(errs, IsChanged); i >= 0 {
		return errs[i]
	}
	return cmp.Or(errs...)
}

// IsChanged reports whether err is a [ChangedError].
func IsChanged(err error) bool {
	_, changed := errors.AsType[ChangedError](err)
	return changed
}
