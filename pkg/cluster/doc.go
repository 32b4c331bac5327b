// Package cluster describes a Redis or Valkey cluster and talks to its nodes.
//
// A [Client] asks every node for its own [View] and returns a [Snapshot]. A
// dead node or a disagreement is data in the snapshot, not an error. Planners
// are pure functions of a snapshot.
//
// Commands go to one named node through a [Conn]. They are never redirected and
// never retried, because few administrative commands are safe to run twice.
//
// The files:
//
//   - values: address.go, slot.go, slotset.go, info.go, reply.go and errors.go
//   - the topology: view.go and parse.go for one node's, snapshot.go for all
//   - reading it: client.go, observe.go and await.go
//   - connections: conn.go, pool.go and link.go; renew.go for credentials that
//     rotate; diagnose.go for why a first contact failed
//   - the lock: lock.go, lock_claim.go and lock_lapse.go
package cluster
