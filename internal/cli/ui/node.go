package ui

import "github.com/rcm-cli/rcm/pkg/cluster"

// Node is how every view names a node.
type Node struct {
	ID      cluster.NodeID  `json:"id"`
	Address cluster.Address `json:"address"`
}

// NodeOf returns the name of a node.
func NodeOf(node *cluster.Node) Node { return Node{node.ID, node.Address} }

// NodesOf returns the names of nodes. In JSON it is a list even when empty.
func NodesOf(nodes []*cluster.Node) []Node { return mapped(nodes, NodeOf) }

// mapped converts each item. It never returns nil, so JSON has [] and not null.
func mapped[From, To any](items []From, convert func(From) To) []To {
	converted := make([]To, len(items))
	for i, item := range items {
		converted[i] = convert(item)
	}
	return converted
}

// String returns the address.
func (n Node) String() string { return n.Address.String() }
