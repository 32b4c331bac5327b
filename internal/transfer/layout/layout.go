// Package layout says which servers hold a deployment's keys, and notices when others take over.
package layout

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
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
	Owner   func(key string) int      // the index of the server to ask first
	Find    func(cluster.Address) int // the index of the server to which a redirect points, or -1
	// Confirm fails with a [ChangedError] if other servers have been chosen.
	Confirm func(context.Context) error
	// Replicas looks up those of the servers, with the ones that are down and may come back.
	Replicas func(context.Context) ([]Replica, error)

	FailoverAfter time.Duration // how long a server may be silent before it is failed over, or 0 for ever
	Unwatchable   error         // why the servers' Sentinels, if they have any, are not known

	sharded bool // keys can move between the servers
}

// Of returns the layout of standalone servers. The first owns every key, unless the caller replaces Owner.
func Of(ctx context.Context, conns ...cluster.Conn) (*Layout, error) {
	servers, err := list.MapAtOnce(conns, func(conn cluster.Conn) (Server, error) {
		info, err := Describe(ctx, conn)
		if err == nil && info["loading"] == "1" {
			err = fmt.Errorf("%s is loading its data", conn.Address())
		}
		return newServer(conn, info), err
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

func keyCount(info cluster.Info) int64 { return max(info.Keys(), info.Int(dbSize)) }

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
	change, _ := list.Find(errs, IsChanged)
	return cmp.Or(change, cmp.Or(errs...))
}

// IsChanged reports whether err is a [ChangedError].
func IsChanged(err error) bool { return errors.As(err, new(ChangedError)) }

// masters are those of a cluster. Slots may move among them.
type masters struct {
	client *cluster.Client
	nodes  []*cluster.Node
	index  map[cluster.NodeID]int
	owners [cluster.SlotCount]atomic.Int32
}

// OfCluster returns the layout of a cluster's masters, with or without slots.
func OfCluster(ctx context.Context, client *cluster.Client, snapshot *cluster.Snapshot) (*Layout, error) {
	m := &masters{client: client, nodes: snapshot.LiveMasters(), index: map[cluster.NodeID]int{}}
	l := &Layout{
		Owner:    func(key string) int { return int(m.owners[cluster.KeySlot(key)].Load()) },
		Confirm:  m.confirm,
		Replicas: m.replicas,
		sharded:  true,
		Find: func(address cluster.Address) int {
			node, _ := snapshot.Find(address.String()) // nil is no master either
			return slices.Index(m.nodes, node)
		},
	}
	uncovered := cluster.AllSlots()
	for i, node := range m.nodes {
		l.Servers, m.index[node.ID] = append(l.Servers, newServer(client.Conn(node), node.Info)), i
		uncovered = uncovered.Minus(node.Slots)
	}
	if !uncovered.IsZero() {
		return nil, advice.Errorf("no master that answers serves %s; see: %s", phrase.Slots(uncovered), advice.Run("check", snapshot.Entry))
	}
	const setting, byDefault = "cluster-node-timeout", 15_000
	settings, _ := l.Servers[0].Config(ctx, setting) // without it, the default is the best guess
	l.FailoverAfter = time.Duration(cmp.Or(settings.Int(setting), byDefault)) * time.Millisecond
	return l, list.Try(m.nodes, func(node *cluster.Node) error { return m.learn(node.View) })
}

// confirm asks only the masters, so that a dead replica does not hold it up. A master that was
// replaced while it was cut off does not know that, but the other masters do.
func (m *masters) confirm(ctx context.Context) error {
	return firstChange(cluster.AskAll(m.nodes, func(node *cluster.Node) error {
		view, err := m.client.Conn(node).View(ctx)
		if err != nil {
			return err
		}
		return m.learn(view)
	}))
}

func (m *masters) replicas(ctx context.Context) ([]Replica, error) {
	snapshot, err := m.client.Observe(ctx)
	if err != nil {
		return nil, err
	}
	return list.Map(snapshot.Filter((*cluster.Node).IsReplica), func(n *cluster.Node) Replica { return Replica{m.client.Conn(n), n.Info, n.Err} }), nil
}

// learn takes a master's slots from its view. It fails if that shows keys on another node.
func (m *masters) learn(view *cluster.View) error {
	receivers := slices.Collect(maps.Values(view.Migrating))
	for _, member := range view.Members {
		if _, known := m.index[member.ID]; !known && (!member.Slots.IsZero() || slices.Contains(receivers, member.ID)) {
			return ChangedError(fmt.Sprintf("%s is taking over slots", member.Address))
		}
	}
	owner := int32(m.index[view.Self])
	for slot := range view.Own().Slots.All() {
		m.owners[slot].Store(owner)
	}
	return nil
}

// Placement returns a text that differs once a key has moved between a cluster's masters.
func (l *Layout) Placement(ctx context.Context) (string, error) {
	parts, err := list.MapAtOnce(l.Servers, func(server Server) (string, error) {
		view, err := server.View(ctx)
		if err != nil {
			return "", err
		}
		info, err := Describe(ctx, server.Conn, "commandstats")
		return fmt.Sprint(view.Own().Slots, view.Open(), info.Part("cmdstat_migrate", "calls")), err
	})
	return strings.Join(parts, "\n"), err
}

// Replica is a server that a failover could make a master of the source.
type Replica struct {
	cluster.Conn
	Info cluster.Info
	Err  error // why it cannot be used, if that is so
}

// Listing is what a master or a Sentinel says of a replica. Behind NAT the address may lead to an
// unrelated server, which must not be closed. The true replica has Value in the Field of its INFO.
type Listing struct {
	Address      cluster.Address
	Field, Value string
}

func listedBy(master cluster.Info) (listings []Listing) {
	for i := range master.Int("connected_slaves") {
		line := fmt.Sprint("slave", i)
		l := Listing{cluster.Address{Host: master.Part(line, "ip"), Port: int(master.IntPart(line, "port"))}, "master_replid", master["master_replid"]}
		if master.Part(line, "state") != "online" || master.IntPart(line, "offset") == 0 { // it may not have loaded the data yet
			l.Field, l.Value = "master_port", master["tcp_port"]
		}
		listings = append(listings, l)
	}
	return listings
}

// ReplicasOf returns the replicas that Sentinels or the masters list, and those that these list in turn.
func ReplicasOf(ctx context.Context, client *cluster.Client, masters []Server, next []Listing) (replicas []Replica) {
	ask := func(conn cluster.Conn) Replica {
		info, err := conn.Info(ctx, "server", "replication")
		return Replica{conn, info, err}
	}
	for _, master := range cluster.AskAll(masters, func(s Server) Replica { return ask(s.Conn) }) {
		// A Sentinel learns a replica's run ID late, so the master's word comes first.
		if next = append(listedBy(master.Info), next...); master.Err != nil {
			replicas = append(replicas, Replica{Conn: master.Conn, Err: fmt.Errorf("replicas cannot be listed: %w", master.Err)})
		}
	}
	for seen := map[cluster.Address]bool{}; len(next) > 0; next = next[1:] {
		listed := next[0]
		if seen[listed.Address] || listed.Address.Port == 0 { // one without a port only takes a snapshot
			continue
		}
		seen[listed.Address] = true
		r := ask(client.Dial(listed.Address))
		if r.Err == nil && r.Info[listed.Field] != listed.Value {
			r.Err = fmt.Errorf("another server answers at %s; see --address-map", listed.Address)
		}
		if replicas = append(replicas, r); r.Err == nil {
			next = append(next, listedBy(r.Info)...)
		}
	}
	return replicas
}
