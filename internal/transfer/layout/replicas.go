package layout

import (
	"context"
	"fmt"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Replica is a server that a failover could make a master of the source.
type Replica struct {
	cluster.Conn
	Info cluster.Info
	// Err says why it cannot be used, if that is so.
	Err error
}

// Listing is what a master or a Sentinel says of a replica. Behind NAT the address may lead to an
// unrelated server, which must not be closed. The true replica has Value in the Field of its INFO.
type Listing struct {
	Address      cluster.Address
	Field, Value string
}

// listedBy returns the replicas in a server's INFO.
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

// ReplicasOf returns the replicas that Sentinels have listed, those that the masters list, and
// those that any of these list in turn.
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
