package ops

import (
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/repair"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/transfer"
	"github.com/rcm-cli/rcm/internal/transfer/follow"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// Event is a report from an operation: one of the types below.
type Event interface{ event() }

type (
	// Notice is something that a person may want to know.
	Notice struct {
		Level reshard.Level
		Text  advice.Text
	}
	// Observed is the cluster that an operation is about to plan for.
	Observed struct {
		Snapshot *cluster.Snapshot
		// Foreign holds each master's stray keys, after a search.
		Foreign map[cluster.NodeID]slotstats.Counts
	}
	// Prepared is the cluster once rcm has waited for it to allow a move, whether or not it does.
	Prepared struct{ Snapshot *cluster.Snapshot }
	// Started begins a long task. Tasks do not nest.
	Started struct{ Status string }
	// Ended ends it, before anything is asked or a result is returned.
	Ended struct{}
	// MoveProgress says how far a move is. AllKeys is an estimate.
	MoveProgress struct{ Slots, AllSlots, Keys, AllKeys int64 }
	// Moved says that a target now owns more slots.
	Moved reshard.Moved
	// NodeChange is an event of a change to nodes or roles.
	NodeChange struct{ Event membership.Event }
	// RepairStep says that a step of a repair begins.
	RepairStep repair.Step
	// TransferProgress says how far a copy is. AllKeys is 0 if it is not known.
	TransferProgress struct {
		transfer.Counts
		AllKeys    int64
		SecondScan bool // the keys are verified after they are copied
	}
	// FollowProgress says how far behind the cluster is. AllKeys is 0 if it is not known.
	FollowProgress struct {
		follow.Status
		AllKeys int64
	}
	// CommandOutput is the end of what the user's command has printed.
	CommandOutput advice.Text
	// BackupProgress is the number of bytes received.
	BackupProgress int64
)

func (Notice) event()           {}
func (Started) event()          {}
func (Ended) event()            {}
func (MoveProgress) event()     {}
func (Moved) event()            {}
func (NodeChange) event()       {}
func (RepairStep) event()       {}
func (TransferProgress) event() {}
func (Observed) event()         {}
func (Prepared) event()         {}
func (FollowProgress) event()   {}
func (CommandOutput) event()    {}
func (BackupProgress) event()   {}

func (c *Cluster) note(text string)  { c.Report(Notice{reshard.LevelInfo, advice.Textf("%s", text)}) }
func (c *Cluster) alert(text string) { c.Report(Notice{reshard.LevelAlert, advice.Textf("%s", text)}) }

func (c *Cluster) warnf(format string, args ...any) {
	c.Report(Notice{reshard.LevelWarning, advice.Textf(format, args...)})
}

func (c *Cluster) startTask(status string) (end func()) {
	c.Report(Started{status})
	return func() { c.Report(Ended{}) }
}
