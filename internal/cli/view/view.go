// Package view has the plan and the result of each command, as text and as JSON. A view is made
// from an operation's values, and knows nothing of flags or terminals. Scripts depend on its JSON fields.
// This file has what they share, and the [Reporter] of progress. Each other has the views of a few commands.
package view

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"math/bits"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/dustin/go-humanize"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/server/holder"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/transfer/follow"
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

func nodeOf(node *cluster.Node) Node { return Node{node.ID, node.Address} }

// NodesOf returns the names of nodes. In JSON it is a list even when empty.
func NodesOf(nodes []*cluster.Node) []Node { return mapped(nodes, nodeOf) }

func optionalNode(node *cluster.Node) *Node {
	if node == nil {
		return nil
	}
	return new(nodeOf(node))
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
	return &Lock{h.Kind, h.String(), nodeOf(h.Node), h.Client, h.Process, h.Move}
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
	case ApplyPlan:
		plan.Rebalance, plan.Seconds = RebalancePlan{MovePlan: *movesOnly(&plan.Rebalance.MovePlan)}, 0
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

// Reporter shows the events of operations on a console.
type Reporter struct {
	*console.Console

	mu     sync.Mutex
	task   *console.Progress // the latest; it ignores progress once it has stopped
	endsAt time.Time         // as the operation has last estimated, if it does
}

// Report shows an event. It is safe for concurrent use.
func (c *Reporter) Report(event ops.Event) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch event := event.(type) {
	case ops.Notice:
		map[advice.Level]func(string, ...any){advice.Info: c.Notef, advice.Warning: c.Warnf, advice.Alert: c.Alertf}[event.Level]("%s", event.Text)
	case ops.Started:
		c.task = c.StartProgress()
		c.task.Set(0, 0, event.Status)
	case ops.Ended:
		c.task.Stop()
	case ops.MoveProgress:
		const keysPerSlot = 4 // an empty slot takes about as long as this many keys
		c.task.Set(event.Slots*keysPerSlot+min(event.Keys, event.AllKeys), event.AllSlots*keysPerSlot+event.AllKeys,
			fmt.Sprintf("%d/%d slots, %s, %s/s", event.Slots, event.AllSlots, phrase.Count(event.Keys, "key"), humanize.Comma(c.task.Rate(event.Keys))))
	case ops.TransferProgress:
		c.showTransferProgress(event)
	case ops.FollowProgress:
		c.showFollowProgress(event)
	case ops.BackupProgress:
		c.task.Set(0, 0, fmt.Sprintf("%s received, %s/s", phrase.Bytes(int64(event)), phrase.Bytes(c.task.Rate(int64(event)))))
	case ops.ScanProgress:
		c.task.Set(event.Passed, event.All, "Measuring keys: "+humanize.Comma(event.Found)+" so far")
	case ops.DeletionProgress:
		c.task.Set(event.Deleted, event.Planned, fmt.Sprintf("%s deleted, %s/s", phrase.Count(event.Deleted, "key"), humanize.Comma(c.task.Rate(event.Deleted))))
	case ops.Detail:
		c.Detailf("%s", advice.Text(event))
	case ops.NodeChange:
		c.reportNodeChange(event.Event)
	}
}

func (c *Reporter) reportNodeChange(event membership.Event) {
	switch event := event.(type) {
	case membership.Waiting:
		status := fmt.Sprintf("Waiting for %s: %d of %d ready", event.For, event.Ready, event.Nodes)
		if left := time.Until(c.endsAt); left > 0 {
			status += fmt.Sprintf(", %v left", roughly(left.Seconds()))
		}
		c.task.Set(0, 0, status) // nodes get ready all at once, so their count tells no time
	case membership.TimeLeft:
		c.endsAt = time.Now().Add(time.Duration(event))
	case membership.Delay:
		c.Notef("Waiting %v first: %s may have won an election lately, and cannot safely stand again yet.", event.For, event.Node)
	case membership.Warning:
		c.Alertf("%s", event)
	case membership.Step:
		c.Note(MembershipStep(event))
	}
}

func (c *Reporter) showTransferProgress(p ops.TransferProgress) {
	done, total, keys := p.Read(), p.AllKeys, phrase.Count(p.Read(), "key")
	status := fmt.Sprintf("%s, %s/s", keys, humanize.Comma(c.task.Rate(done)))
	if p.SecondScan {
		if done, total = done+p.Verified, 2*total; p.Verified > 0 {
			status = fmt.Sprintf("%s, %s verified", keys, humanize.Comma(p.Verified))
		}
	}
	c.task.Set(done, total, status)
}

func (c *Reporter) showFollowProgress(p ops.FollowProgress) {
	backlog, scanned := humanize.Comma(int64(p.Backlog)), fmt.Sprintf("%d%%", 100*p.Scanned/max(1, p.AllKeys))
	if p.Scanned > p.AllKeys {
		scanned = phrase.Count(p.Scanned, "key")
	}
	switch p.Phase {
	case follow.Copying:
		c.task.Set(0, 0, fmt.Sprintf("copying: %s, backlog %s, %s old", scanned, backlog, phrase.Duration(p.Age)))
	case follow.Comparing:
		c.task.Set(0, 0, fmt.Sprintf("comparing: %s, backlog %s", scanned, backlog))
	case follow.Following:
		c.task.Set(0, 0, DescribeLag(p.Status))
	}
}

// DescribeLag says how far the cluster is behind its source.
func DescribeLag(s follow.Status) string {
	return fmt.Sprintf("backlog %s, %s old; expect a pause of %s", phrase.Count(s.Backlog, "key"), phrase.Duration(s.Age), phrase.Duration(max(s.Pause, time.Millisecond)))
}

// MembershipStep is a step of a change to nodes or roles, as it begins.
type MembershipStep membership.Step

// Render implements [console.View].
func (s MembershipStep) Render(p *console.Page) { p.Prosef("%s", s) }

func (s MembershipStep) String() string {
	switch {
	case s.Action == membership.AssignSlots:
		return "Assigning slots and epochs."
	case s.Action == membership.Join && s.Node == nil:
		return "Joining the nodes."
	}
	return fmt.Sprintf(stepFormats[s.Action], s.Node, s.Peer)
}

// stepFormats take a step's node and its peer.
var stepFormats = map[membership.Action]string{
	membership.Join:          "Joining %[1]s to the cluster.",
	membership.CopyFunctions: "Copying functions from %[2]s.",
	membership.CopyUsers:     "Copying the ACL users that %[1]s lacks from %[2]s.",
	membership.Unmark:        "Clearing the evacuation mark of %[1]s.",
	membership.Replicate:     "Making %[1]s a replica of %[2]s.",
	membership.Promote:       "Promoting %[1]s in place of %[2]s.",
	membership.Forget:        "Telling every node to forget %[1]s.",
	membership.Reset:         "Resetting %[1]s.",
	membership.Restart:       "Restarting %[1]s.",
	membership.ShutDown:      "Shutting down %[1]s.",
}
