package view

import (
	"fmt"
	"sync"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/transfer/follow"
)

// Reporter shows the events of operations on a console.
type Reporter struct {
	*console.Console

	mu   sync.Mutex
	task *console.Progress // the latest; it ignores progress once it has stopped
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
	case ops.Detail:
		c.Detailf("%s", advice.Text(event))
	case ops.NodeChange:
		c.reportNodeChange(event.Event)
	}
}

func (c *Reporter) reportNodeChange(event membership.Event) {
	switch event := event.(type) {
	case membership.Waiting:
		// Nodes get ready all at once, so there is no time left to estimate.
		c.task.Set(0, 0, fmt.Sprintf("Waiting for %s: %d of %d ready", event.For, event.Ready, event.Nodes))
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
