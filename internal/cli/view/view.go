// Package view has the plan and the result of each command, as text and as JSON. A view is made
// from an operation's values, and knows nothing of flags or terminals. Its JSON fields are a promise.
package view

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/server/holder"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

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

// Binary is a key or a value, which need not be text. JSON cannot hold invalid
// UTF-8, so there it becomes {"base64": "..."}.
type Binary string

// MarshalJSON implements [json.Marshaler].
func (b Binary) MarshalJSON() ([]byte, error) {
	if utf8.ValidString(string(b)) {
		return json.Marshal(string(b))
	}
	return json.Marshal(map[string][]byte{"base64": []byte(b)})
}

// word returns it as it is if it reads as one word, and otherwise in quotes.
func (b Binary) word() string {
	text := string(b)
	if quoted := phrase.Quote(text); text == "" || strings.Contains(text, " ") || len(quoted) != len(text)+2 {
		return quoted
	}
	return text
}

// Lock says who holds a cluster's lock.
type Lock struct {
	Kind    holder.Kind  `json:"kind"`
	Message string       `json:"message"`
	Node    Node         `json:"node"`
	Client  string       `json:"client"`
	Process *LockProcess `json:"process,omitempty"`
	Move    *LockMove    `json:"move,omitempty"`
}

// LockProcess is the run of rcm that holds the lock.
type LockProcess struct {
	Command string    `json:"command"`
	User    string    `json:"user"`
	Host    string    `json:"host"`
	PID     int       `json:"pid"`
	Started time.Time `json:"started"`
}

// LockMove says how far the holder's move is.
type LockMove struct {
	Slots    int64 `json:"slots_moved"`
	AllSlots int64 `json:"slots"`
	Keys     int64 `json:"keys_moved"`
	AllKeys  int64 `json:"keys"`
}

// LockOf returns nil if there is no holder.
func LockOf(h *holder.Holder) *Lock {
	if h == nil {
		return nil
	}
	return &Lock{h.Kind, h.String(), NodeOf(h.Node), h.Client, (*LockProcess)(h.Process), (*LockMove)(h.Move)}
}

// Render implements [console.View]. It prints nothing if the lock is nil.
func (l *Lock) Render(p *console.Page) {
	if l != nil {
		p.Labelled(console.Caution, "Locked: ", l.Message+".")
	}
}

// Version names a build of rcm.
type Version struct {
	Version  string `json:"version"`
	Commit   string `json:"commit"` // empty if the build did not record it
	Go       string `json:"go"`
	Platform string `json:"platform"`
}

func (v Version) String() string {
	return fmt.Sprintf("rcm %s (commit %.12s, %s, %s)", v.Version, cmp.Or(v.Commit, "unknown"), v.Go, v.Platform)
}

// Render implements [console.View].
func (v Version) Render(p *console.Page) { p.Linef("%s", v) }
