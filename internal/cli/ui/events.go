package ui

import (
	"fmt"

	"github.com/dustin/go-humanize"

	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/repair"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// Report shows an event of an operation.
func (c *Console) Report(event ops.Event) {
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
	case ops.Moved:
		c.Detailf("Moved %s from %s to %s.", phrase.Slots(event.Slots), event.From, event.To)
	case ops.TransferProgress:
		c.showTransferProgress(event)
	case ops.KeysWritten:
		c.Show(writtenKeys(event))
	case ops.FollowProgress:
		c.showFollowProgress(event)
	case ops.BackupProgress:
		c.task.Set(0, 0, fmt.Sprintf("%s received, %s/s", phrase.Bytes(int64(event)), phrase.Bytes(c.task.Rate(int64(event)))))
	case ops.CommandOutput:
		c.Detailf("%s", event)
	case ops.RepairStep:
		c.Detailf("Step: %s", FixStepOf(repair.Step(event)))
	case ops.NodeChange:
		c.reportNodeChange(event.Event)
	}
}

func (c *Console) reportNodeChange(event membership.Event) {
	switch event := event.(type) {
	case membership.Waiting:
		// Nodes get ready all at once, so there is no time left to estimate.
		c.task.Set(0, 0, fmt.Sprintf("Waiting for %s: %d of %d ready", event.For, event.Ready, event.Nodes))
	case membership.Delay:
		c.Notef("Waiting %v first: %s may have won an election lately, and cannot safely stand again yet.", event.For, event.Node)
	case membership.Warning:
		c.Alertf("%s", event)
	case membership.Step:
		if c.Classic {
			c.Show(MembershipStep(event).Classic())
		} else {
			c.Notef("%s", MembershipStep(event))
		}
	}
}
