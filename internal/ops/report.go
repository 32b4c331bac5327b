package ops

import (
	"context"
	"fmt"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/inspect/keyscan"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/server/holder"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/transfer"
	"github.com/rcm-cli/rcm/internal/transfer/follow"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Event is a report from an operation: one of the types below.
type Event interface{ event() }

type (
	// Notice is something that a person may want to know.
	Notice struct {
		Level advice.Level
		Text  advice.Text
	}
	// Detail is a notice for those who want to see every step.
	Detail advice.Text
	// Observed is the cluster that an operation is about to plan for.
	Observed struct {
		Snapshot *cluster.Snapshot
		// Foreign holds each master's stray keys, after a search.
		Foreign map[cluster.NodeID]slotstats.Counts
	}
	// Prepared is the cluster after the wait before a move, even if the move is then refused.
	Prepared struct{ Snapshot *cluster.Snapshot }
	// Started begins a long task. Tasks do not nest.
	Started struct{ Status string }
	// Ended ends it, before anything is asked or a result is returned. Progress may still arrive.
	Ended struct{}
	// MoveProgress says how far a move is. AllKeys is an estimate.
	MoveProgress holder.Move
	// NodeChange is an event of a change to nodes or roles.
	NodeChange struct{ Event membership.Event }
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
	// BackupProgress is the number of bytes received.
	BackupProgress int64
	// ScanProgress says how far keys have been measured.
	ScanProgress keyscan.Progress
	// DeletionProgress counts keys.
	DeletionProgress struct{ Deleted, Planned int64 }
)

func (Notice) event()           {}
func (Started) event()          {}
func (Ended) event()            {}
func (MoveProgress) event()     {}
func (Detail) event()           {}
func (NodeChange) event()       {}
func (TransferProgress) event() {}
func (Observed) event()         {}
func (Prepared) event()         {}
func (FollowProgress) event()   {}
func (BackupProgress) event()   {}
func (ScanProgress) event()     {}
func (DeletionProgress) event() {}

func (c *Cluster) note(text string) { c.Report(Notice{advice.Info, advice.Textf("%s", text)}) }

func (c *Cluster) warn(text string) { c.Report(Notice{advice.Warning, advice.Textf("%s", text)}) }

func (c *Cluster) alert(text string) { c.Report(Notice{advice.Alert, advice.Textf("%s", text)}) }

func (c *Cluster) warnf(format string, args ...any) {
	c.Report(Notice{advice.Warning, advice.Textf(format, args...)})
}

func (c *Cluster) startTask(status string) (end func()) {
	c.Report(Started{status})
	return func() { c.Report(Ended{}) }
}

// Change is a plan for nodes or roles that runs as one task.
type Change[Plan any] struct {
	Plan   *Plan
	Review Review
	Zones  placement.Zones // those that the plan was made for, if it places nodes
	Run    func(context.Context) error
}

func newChange[Plan any](c *Cluster, plan *Plan, review Review, zones placement.Zones, run func(context.Context, *Plan) error) *Change[Plan] {
	return &Change[Plan]{plan, review, zones, func(ctx context.Context) error {
		defer c.startTask("")()
		return run(ctx, plan)
	}}
}

// Review is what the user must know of a plan, besides its steps.
type Review struct {
	Risks []risk.Risk
	// Warnings need no consent: ignoring one does no harm.
	Warnings []string
	// Harmless means that the plan changes nothing in the cluster, so only a risk needs consent.
	Harmless bool
}

func (r *Review) warnf(format string, args ...any) {
	r.Warnings = append(r.Warnings, fmt.Sprintf(format, args...))
}

func (r *Review) warnOfCopies(copies []gate.Copy) {
	for _, c := range copies {
		if c.Users != nil {
			r.warnf("%s lacks ACL users of %s (%s), so they are copied first%s", c.To, c.From, phrase.List(c.UserNames()), SavedUsers(c))
		}
		if c.Libraries != nil {
			r.warnf("%s lacks %s of %s, so that is copied first", c.To, phrase.Count(len(c.Libraries), "function library"), c.From)
		}
	}
}

// SavedUsers is a clause about the file that copied users go to, or empty.
func SavedUsers(c gate.Copy) string {
	if !c.SaveUsers {
		return ""
	}
	return "; ACL SAVE then writes its aclfile anew, with the mode that the server's umask gives"
}

func (r *Review) warnOfLockOut(replicas ...*cluster.Node) {
	r.warnf("masterauth is not set on %s, so nothing is replicated there until it is", phrase.List(replicas))
}

func (r *Review) warnOfLayout(masters int, missed []placement.Risk) {
	if masters < 3 {
		r.warnf("with fewer than 3 masters, no majority is left to fail over one that dies")
		missed = list.Filter(missed, func(r placement.Risk) bool {
			return r.Kind != placement.HostMajority && r.Kind != placement.ZoneMajority
		})
	}
	r.warnOfPlacement("", missed)
}

func (r *Review) warnOfPlacement(lead string, missed []placement.Risk) {
	formats := map[placement.RiskKind]string{
		placement.SharedHost:   "two nodes of a shard share a host (%s), so they can fail together",
		placement.SharedZone:   "two nodes of a shard share a zone (%s), so they can fail together",
		placement.HostMajority: "losing one host (%s) leaves no majority of masters, and no failover",
		placement.ZoneMajority: "losing one zone (%s) leaves no majority of masters, and no failover",
	}
	for _, goals := range list.GroupBy(missed, func(goal placement.Risk) placement.RiskKind { return goal.Kind }) {
		r.warnf(lead+formats[goals[0].Kind], phrase.List(list.Map(goals, func(goal placement.Risk) string { return goal.Place })))
	}
}
