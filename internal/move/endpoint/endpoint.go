// Package endpoint describes a node at either end of a move: its settings, its replicas and its data.
package endpoint

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Endpoint is a node at either end of a move.
type Endpoint struct {
	*cluster.Node
	Conn cluster.Conn
	// Settings is empty where CONFIG is denied or renamed, and the servers' defaults are then assumed.
	Settings cluster.Info
	// Replicas are those that answer. Only [Of] fills it.
	Replicas []Endpoint
	// Shard is every node that its shard has had during a run.
	Shard []cluster.NodeID
}

// Of returns a master with its replicas, and without settings.
func Of(client *cluster.Client, s *cluster.Snapshot, master *cluster.Node) Endpoint {
	connect := func(n *cluster.Node) Endpoint { return Endpoint{Node: n, Conn: client.Conn(n)} }
	e := connect(master)
	e.Replicas = list.Map(list.Filter(s.Replicas(master.ID), (*cluster.Node).Reachable), connect)
	return e
}

// Read returns a node with those of its settings that bear on moves.
func Read(ctx context.Context, client *cluster.Client, node *cluster.Node) (Endpoint, error) {
	conn := client.Conn(node)
	settings, err := conn.Config(ctx,
		"cluster-node-timeout", "repl-timeout", "proto-max-bulk-len", "client-query-buffer-limit", "tls-cluster", "port", "tls-port", "cluster-announce-*",
		"requirepass", "masterauth", "masteruser", "cluster-databases", "notify-keyspace-events", "io-threads")
	if cluster.Unavailable(err) {
		err = nil
	}
	return Endpoint{Node: node, Conn: conn, Settings: settings}, err
}

// Nodes returns the nodes of some endpoints.
func Nodes(endpoints []Endpoint) []*cluster.Node {
	return list.Map(endpoints, func(e Endpoint) *cluster.Node { return e.Node })
}

// Successors returns the replicas that could take over from the node.
func (e Endpoint) Successors() []Endpoint {
	return list.Filter(e.Replicas, func(r Endpoint) bool { return !r.Flags.Has(cluster.FlagFailed) })
}

// Linked returns the successors that were linked to the node when it was observed.
func (e Endpoint) Linked() []Endpoint {
	return list.Filter(e.Successors(), func(r Endpoint) bool { return r.Info["master_link_status"] == "up" })
}

// LongestValue returns the most bytes that the node takes in one argument, and the setting that says so.
func (e Endpoint) LongestValue() (bytes int64, setting string) {
	const bulk, buffer = "proto-max-bulk-len", "client-query-buffer-limit"
	longest := cmp.Or(e.Settings.Int(bulk), 512<<20)
	if limit := e.Settings.Int(buffer); limit > 0 && limit < longest {
		return limit, buffer
	}
	return longest, bulk
}

// NodeTimeout returns how long the node may be silent before its peers suspect it.
func (e Endpoint) NodeTimeout() time.Duration {
	return time.Duration(cmp.Or(e.Settings.Int("cluster-node-timeout"), 15000)) * time.Millisecond
}

// ReplicationTimeout returns how long the node keeps a replica that is silent.
func (e Endpoint) ReplicationTimeout() time.Duration {
	return time.Duration(cmp.Or(e.Settings.Int("repl-timeout"), 60)) * time.Second
}

// DataBytes returns the memory that the node's keys take, a little overstated.
func (e Endpoint) DataBytes() int64 { return nodestate.DataBytes(e.Info) }

// BytesPerKey returns the average memory of the node's keys.
func (e Endpoint) BytesPerKey() int64 { return slotstats.BytesPerKey(e.Node) }

// UnexplainedBytes returns the most that one key could take: the node's memory, less what its
// ordinary keys account for. That spares measuring every key. It stops once it is below limit.
func (e Endpoint) UnexplainedBytes(ctx context.Context, limit int64) (int64, error) {
	const tableBytesPerKey = 8 // the least that a key takes in the server's tables
	bytes := e.DataBytes() - tableBytesPerKey*e.Info.Keys()
	for _, database := range e.Info.Databases() {
		if bytes < limit {
			break
		}
		ordinary, err := slotstats.OrdinaryBytes(ctx, e.Conn.Database(database), e.Info.KeysIn(database))
		if err != nil {
			return 0, err
		}
		bytes -= ordinary
	}
	return bytes, nil
}

// RoundTrip returns the time of a command that makes the node do no work.
func (e Endpoint) RoundTrip(ctx context.Context) (time.Duration, error) {
	shortest := time.Duration(math.MaxInt64)
	for range 2 { // the first may have had to connect
		asked := time.Now()
		if err := e.Conn.Do(ctx, "CLUSTER", "MYID").Err; err != nil {
			return 0, err
		}
		shortest = min(shortest, time.Since(asked))
	}
	return shortest, nil
}

// Databases returns the databases in which the node may have keys right now.
func (e Endpoint) Databases(ctx context.Context) ([]int, error) {
	if !compat.ClusterDatabases.On(e.Node) || e.Settings["cluster-databases"] == "1" {
		return []int{0}, nil
	}
	info, err := e.Conn.Info(ctx, "keyspace")
	return info.Databases(), err
}

// CheckWritable returns a [*nodestate.WriteRefusal] if either end would refuse MIGRATE, a write on both.
func CheckWritable(ctx context.Context, client *cluster.Client, source, target *cluster.Node) error {
	errs := cluster.AskAll([]*cluster.Node{target, source}, func(n *cluster.Node) error { return nodestate.CheckWritable(ctx, client, n) })
	if refusal, ok := errors.AsType[*nodestate.WriteRefusal](errs[1]); ok && refusal.Cause == nodestate.OutOfMemory {
		return errs[0] // a full source can still send keys, which frees its memory
	}
	return cmp.Or(errs...)
}

// TrustFor is how long a step may take before it could have waited for a node that was being replaced.
const TrustFor = 100 * time.Millisecond

// CheckRoles returns the views of both ends, unless either was replaced or the target no longer outranks the source.
func CheckRoles(ctx context.Context, source, target Endpoint) ([]*cluster.View, error) {
	views, err := list.MapAtOnce([]cluster.Conn{source.Conn, target.Conn}, func(conn cluster.Conn) (*cluster.View, error) { return conn.View(ctx) })
	if err != nil {
		return nil, err
	}
	for _, view := range views {
		if promoted := cmp.Or(source.successorIn(view), target.successorIn(view)); promoted != nil {
			return nil, fmt.Errorf("%s has taken over from its master", promoted.Address)
		}
	}
	if views[0].Own().Epoch != source.Epoch || views[1].Own().Epoch <= source.Epoch {
		return nil, fmt.Errorf("the epoch of %s has changed", source)
	}
	return views, nil
}

// successorIn finds the first sign of a failover: another node of the shard that is a master with slots.
func (e Endpoint) successorIn(view *cluster.View) *cluster.Member {
	known := view.Member(e.ID)
	for _, id := range e.Shard {
		if member := view.Member(id); member != nil && id != e.ID && member.IsMaster() && !member.Slots.IsZero() && (known == nil || member.Epoch > known.Epoch) {
			return member
		}
	}
	return nil
}

// AwaitClaimsRead waits until the node's replicas show its slots. The move can do without one that does not answer.
func (e Endpoint) AwaitClaimsRead(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	own, err := e.Conn.View(ctx)
	if err != nil {
		return
	}
	cluster.AskAll(e.Successors(), func(replica Endpoint) error {
		return poll.Schedule{Interval: time.Millisecond}.While(ctx, func() bool {
			view, err := replica.Conn.View(ctx)
			return err == nil && view.Member(e.ID) != nil && !view.Member(e.ID).Slots.Equal(own.Own().Slots)
		})
	})
}
