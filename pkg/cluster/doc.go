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
//   - values: address.go, slot.go, reply.go, and errors.go, which also says why a first contact failed
//   - the topology: view.go for one node's, snapshot.go for all
//   - reading it: observe.go
//   - connections: client.go, pool.go and link.go
//   - the lock: lock.go
package cluster
