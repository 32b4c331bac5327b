package view

import (
	"fmt"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/transfer/follow"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// Reporter shows the events of operations on a console.
type Reporter struct {
	*console.Console
	task *console.Progress // of the operation that is running
}

// Report shows an event.
func (c *Reporter) Report(event ops.Event) {
	switch event := event.(type) {
	case ops.Notice:
		map[reshard.Level]func(string, ...any){reshard.LevelInfo: c.Notef, reshard.LevelWarning: c.Warnf, reshard.LevelAlert: c.Alertf}[event.Level]("%s", event.Text)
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
	switch s.Action {
	case membership.AssignSlots:
		return "Assigning slots and epochs."
	case membership.Join:
		if s.Node == nil {
			return "Joining the nodes."
		}
		return fmt.Sprintf("Joining %s to the cluster.", s.Node)
	case membership.CopyFunctions:
		return fmt.Sprintf("Copying functions from %s.", s.Peer)
	case membership.CopyUsers:
		return fmt.Sprintf("Copying the ACL users that %s lacks from %s.", s.Node, s.Peer)
	case membership.Unmark:
		return fmt.Sprintf("Clearing the evacuation mark of %s.", s.Node)
	case membership.Replicate:
		return fmt.Sprintf("Making %s a replica of %s.", s.Node, s.Peer)
	case membership.Promote:
		return fmt.Sprintf("Promoting %s in place of %s.", s.Node, s.Peer)
	case membership.Forget:
		return fmt.Sprintf("Telling every node to forget %s.", s.Node)
	case membership.Reset:
		return fmt.Sprintf("Resetting %s.", s.Node)
	case membership.Restart:
		return fmt.Sprintf("Restarting %s.", s.Node)
	}
	return fmt.Sprintf("Shutting down %s.", s.Node)
}
