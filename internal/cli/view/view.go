// Package view has the plan and the result of each command, as text and as JSON. A view is made
// from an operation's values, and knows nothing of flags or terminals. Scripts depend on its JSON fields.
// Each file has the views of one command, or of a few related ones; events.go shows progress.
package view

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"math/bits"
	"strings"
	"unicode/utf8"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/server/holder"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// View is a plan or a result.
type View = console.View

// Node is how every view names a node.
type Node struct {
	ID      cluster.NodeID  `json:"id"`
	Address cluster.Address `json:"address"`
}

func (n Node) String() string { return n.Address.String() }

// NodeOf returns the name of a node.
func NodeOf(node *cluster.Node) Node { return Node{node.ID, node.Address} }

// NodesOf returns the names of nodes. In JSON it is a list even when empty.
func NodesOf(nodes []*cluster.Node) []Node { return mapped(nodes, NodeOf) }

func optionalNode(node *cluster.Node) *Node {
	if node == nil {
		return nil
	}
	return new(NodeOf(node))
}

type failedNode struct {
	Node
	Error string `json:"error"`
}

func (n failedNode) String() string { return n.Node.String() + ": " + n.Error }

// mapped converts each item. It never returns nil, so JSON has [] and not null.
func mapped[From, To any](items []From, convert func(From) To) []To {
	if len(items) == 0 {
		return []To{}
	}
	return list.Map(items, convert)
}

func orEmpty[Item any](items []Item) []Item { return append([]Item{}, items...) }

// binary is a key or a value. JSON cannot hold invalid UTF-8, so there that becomes {"base64": "..."}.
type binary string

func (b binary) MarshalJSON() ([]byte, error) {
	if utf8.ValidString(string(b)) {
		return json.Marshal(string(b))
	}
	return json.Marshal(map[string][]byte{"base64": []byte(b)})
}

// word quotes the text unless it reads as one word.
func (b binary) word() string {
	text := string(b)
	if quoted := phrase.Quote(text); text == "" || strings.Contains(text, " ") || len(quoted) != len(text)+2 {
		return quoted
	}
	return text
}

// Lock says who holds a cluster's lock.
type Lock struct {
	Kind    holder.Kind     `json:"kind"`
	Message string          `json:"message"`
	Node    Node            `json:"node"`
	Client  string          `json:"client"`
	Process *holder.Process `json:"process,omitempty"`
	Move    *holder.Move    `json:"move,omitempty"`
}

// LockOf returns nil if there is no holder.
func LockOf(h *holder.Holder) *Lock {
	if h == nil {
		return nil
	}
	return &Lock{h.Kind, h.String(), NodeOf(h.Node), h.Client, h.Process, h.Move}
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

// SamePlan reports whether two plans make the same changes. Their estimates may differ.
func SamePlan(a, b View) bool {
	first, errA := json.Marshal(withoutEstimates(a))
	second, errB := json.Marshal(withoutEstimates(b))
	return errA == nil && errB == nil && bytes.Equal(first, second)
}

// withoutEstimates clears the fields that change with the application's traffic, or with time.
func withoutEstimates(plan View) View {
	switch plan := plan.(type) {
	case *MovePlan:
		return movesOnly(plan)
	case RebalancePlan:
		return movesOnly(&plan.MovePlan)
	case AddPlan:
		plan.Rebalance = movesOnly(plan.Rebalance)
		return plan
	case RemovePlan:
		plan.Drain = movesOnly(plan.Drain)
		return plan
	case RestartPlan:
		plan.Since = ""
		return plan
	case FixPlan:
		return FixPlan{Steps: mapped(plan.Steps, func(step FixStep) FixStep {
			step.Text, step.Reason, step.Lost = "", "", int64(bits.Len64(uint64(step.Lost))) // only its magnitude
			return step
		})}
	}
	return plan
}

func movesOnly(plan *MovePlan) *MovePlan {
	if plan == nil {
		return nil
	}
	return &MovePlan{Moves: plan.Moves}
}
