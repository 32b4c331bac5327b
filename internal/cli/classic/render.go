package classic

import (
	"path/filepath"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/repair"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/transfer"
	"github.com/rcm-cli/rcm/internal/transfer/backup"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// render gives a view redis-cli's text. A view that redis-cli has no text for keeps its own.
func (s *Spelling) render(p *console.Page, v console.View) {
	switch v := v.(type) {
	case view.AddPlan:
		if v.Master != nil && s.line.value("master-id") == "" {
			p.Linef("Automatically selected master %s", nameOf(v.Master.Address))
		}
	case view.Added:
		p.Styledf(console.Good, "[OK] New node added correctly.")
	case view.BackupPlan:
		for _, master := range v.Masters {
			p.Styledf(console.Strong, ">>> Node %s -> Saving RDB...", master)
		}
	case view.BackupResult:
		renderBackup(p, v)
	case view.Call:
		renderCall(p, v)
	case *view.Check:
		renderCheck(p, v)
	case view.CreatePlan:
		renderCreatePlan(p, v)
	case view.Created, view.RemovePlan: // redis-cli shows neither
	case view.FixPlan:
		renderFixPlan(p, v)
	case view.Fixed:
		s.renderFixed(p, v)
	case view.Info:
		renderSummary(p, v.Snapshot)
	case view.MembershipStep:
		lines(stepLines(v)...).Render(p)
	case *view.MovePlan:
		renderReshardPlan(p, v)
	case view.RebalancePlan:
		s.renderRebalancePlan(p, v)
	case *view.MoveResult:
		s.renderMoved(p, v)
	case view.Removed:
		s.renderRemoved(p, v)
	case view.TimeoutResult:
		renderTimeout(p, v)
	case view.TransferPlan:
		renderImportPlan(p, v)
	case view.TransferResult:
		renderImported(p, v)
	case view.FollowResult:
		renderImported(p, v.TransferResult)
	default:
		v.Render(p)
	}
}

func renderBackup(p *console.Page, b view.BackupResult) {
	p.Styledf(console.Strong, "Saving cluster configuration to: %s", filepath.Join(b.Dir, backup.NodesFile))
	if b.Earlier != "" {
		p.Styledf(console.Caution, "*** The earlier backup is in %s", b.Earlier)
	}
	if b.Unhealthy {
		p.Styledf(console.Caution, "*** Cluster seems to have some problems, please be aware of it if you're going to restore this backup.")
	}
	p.Styledf(console.Good, "[OK] Backup created into: %s", b.Dir)
}

func renderCall(p *console.Page, c view.Call) {
	p.Styledf(console.Strong, ">>> Calling %s", strings.Join(c.Command, " "))
	for _, reply := range c.Replies {
		text := reply.Reply.Lines("", "", "")
		if reply.Error != "" {
			text = []string{reply.Error, ""}
		}
		p.Write(console.Plain, nameOf(reply.Node.Address)+": ")
		lines(text...).Render(p)
	}
}

func renderCheck(p *console.Page, c *view.Check) {
	check{Observed: ops.Observed{Snapshot: c.Report.Snapshot, Foreign: c.Report.Foreign}, Summary: true, Listing: true}.Render(p)
	for _, finding := range c.Findings {
		renderError(p, finding)
		if c.Strict && finding.Severity == health.Warning || finding.Code == health.AtomicMigration ||
			finding.Code == health.StrayKeys && finding.Slots.IsZero() {
			p.Styledf(console.Caution, "[WARNING] %s: %s", finding.Code, finding.Message)
		}
	}
	if len(c.Ignored) > 0 {
		p.Styledf(console.Caution, "*** Ignored: %s", c.Ignored.Codes())
	}
}

// renderError shows the errors for which redis-cli has no line.
func renderError(p *console.Page, f view.Finding) {
	if f.Severity == health.Error && slices.Contains([]health.Code{health.StaleAddress, health.NotAMember, health.RefusesWrites, health.ReplicaDiverged, health.ReplicaLinkDown, health.ReplicaSyncing, health.ClusterDown}, f.Code) {
		p.Styledf(console.Bad, "[ERR] %s: %s", f.Code, f.Message)
	}
}

func renderCreatePlan(p *console.Page, c view.CreatePlan) {
	p.Styledf(console.Strong, ">>> Performing hash slots allocation on %d nodes...", len(c.Shards)+c.Outcome().Replicas)
	for i, shard := range c.Shards {
		slots := shard.Slots.Ranges()[0]
		p.Linef("Master[%d] -> Slots %d - %d", i, slots.First, slots.Last)
	}
	for _, shard := range c.Shards {
		for _, replica := range shard.Replicas {
			p.Linef("Adding replica %s to %s", nameOf(replica.Address), nameOf(shard.Master.Address))
		}
	}
	if c.SharesHost {
		p.Styledf(console.Strong, ">>> Trying to optimize slaves allocation for anti-affinity")
		p.Styledf(console.Caution, "[WARNING] Some slaves are in the same host as their master")
	}
	for _, shard := range c.Shards {
		p.Linef("M: %s %s", shard.Master.ID, nameOf(shard.Master.Address))
		p.Linef("   slots:[%s] (%d slots) master", shard.Slots, shard.Slots.Len())
	}
	for _, shard := range c.Shards {
		for _, replica := range shard.Replicas {
			p.Linef("S: %s %s", replica.ID, nameOf(replica.Address))
			p.Linef("   replicates %s", shard.Master.ID)
		}
	}
}

func renderFixPlan(p *console.Page, f view.FixPlan) {
	closing := list.Filter(f.Steps, func(s view.FixStep) bool { return s.Action == repair.Finish || s.Action == repair.Close })
	for slot := range list.Union(closing, func(s view.FixStep) cluster.SlotSet { return s.Slots }).All() {
		p.Styledf(console.Strong, ">>> Fixing open slot %d", slot)
	}
	if slices.ContainsFunc(f.Steps, func(s view.FixStep) bool { return s.Action == repair.Cover }) {
		p.Styledf(console.Strong, ">>> Fixing slots coverage...")
	}
	for _, step := range f.Steps {
		p.Linef(">>> %s: %s", step.Text, step.Reason)
		if step.Revives {
			p.Linef("*** Of these keys, %s", view.RevivalNote)
		}
	}
}

func (s *Spelling) renderFixed(p *console.Page, f view.Fixed) {
	if f.Snapshot != nil && len(f.Steps) > 0 {
		check{Observed: ops.Observed{Snapshot: f.Snapshot}}.Render(p)
	}
	for _, finding := range f.Findings {
		renderError(p, finding)
	}
	p.Terminal = false // redis-cli wraps no line
	for _, obstacle := range f.Obstacles {
		p.Labelledf(console.Bad, "*** ", "%s", s.console.Dialect.Respell(obstacle))
	}
}

// renderRemoved has the words of valkey-cli 9.1, which unlike redis-cli can remove a dead node.
func (s *Spelling) renderRemoved(p *console.Page, r view.Removed) {
	if r.Moved != nil && r.Told == 0 { // it has failed after the drain began
		return
	}
	for _, peer := range r.Untold {
		p.Styledf(console.Caution, ">>> Skipping unreachable node %s.", nameOf(peer.Address))
	}
	if !r.Reset {
		p.Styledf(console.Caution, ">>> WARNING: Could not connect to node %s, unable to send CLUSTER RESET.", nameOf(r.Node.Address))
	}
	if compat.CLIConfirmsRemoval.On(s.snapshot.Entry) {
		p.Styledf(console.Good, "[OK] Node %s removed from the cluster.", r.Node.ID)
	}
}

func renderTimeout(p *console.Page, t view.TimeoutResult) {
	p.Styledf(console.Strong, ">>> Reconfiguring node timeout in every cluster node...")
	failed := 0
	for _, node := range t.Nodes {
		if node.Error != "" {
			failed++
			p.Styledf(console.Bad, "ERR setting node-timeout for %s: %s", nameOf(node.Address), node.Error)
		} else {
			p.Styledf(console.Caution, "*** New timeout set for %s", nameOf(node.Address))
		}
	}
	p.Styledf(console.Strong, ">>> New node timeout set. %d OK, %d ERR.", len(t.Nodes)-failed, failed)
}

func renderImportPlan(p *console.Page, t view.TransferPlan) {
	first, _ := list.Find(t.Databases, func(db transfer.Database) bool { return db.From == 0 }) // named even if it is empty
	for _, db := range append([]transfer.Database{first}, list.Filter(t.Databases, func(db transfer.Database) bool { return db.From != 0 && db.Copied })...) {
		p.Styledf(console.Caution, "*** Importing %d keys from DB %d", db.Keys, db.From)
	}
}

// renderImported prints no summary, as redis-cli has none.
func renderImported(p *console.Page, t view.TransferResult) {
	if t.SourceWritten != nil && *t.SourceWritten {
		p.Styledf(console.Caution, "*** The source was written to during the import; 'rcm import --cutover' makes an exact copy.")
	}
	t.RenderLosses(p, "*** Not copied: ")
	t.RenderProblems(p, "[ERR] ")
}

func renderReshardPlan(p *console.Page, r *view.MovePlan) {
	renderUnfinished(p, r.Moves)
	moves := list.Filter(r.Moves, func(m view.Move) bool { return !m.Unfinished })
	count := list.Sum(moves, func(m view.Move) int { return m.Count })
	p.Break()
	p.Linef("Ready to move %d slots.", count)
	if count == 0 {
		return
	}
	p.Linef("  Source nodes:")
	for _, move := range moves {
		renderListing(p, r.Snapshot, r.Snapshot.Node(move.From.ID), "    ")
	}
	p.Linef("  Destination node:")
	renderListing(p, r.Snapshot, r.Snapshot.Node(moves[0].To.ID), "    ")
	p.Linef("  Resharding plan:")
	for _, move := range moves {
		for slot := range move.Slots.All() {
			p.Linef("    Moving slot %d from %s", slot, move.From.ID)
		}
	}
}

func (s *Spelling) renderRebalancePlan(p *console.Page, r view.RebalancePlan) {
	if r.Slots == 0 {
		p.Styledf(console.Caution, "*** No rebalancing needed! All nodes are within the %.2f%% threshold.", r.Threshold)
		return
	}
	renderUnfinished(p, r.Moves)
	involved, totalWeight := 0, 0.0
	for _, master := range r.Masters {
		if weight, weighted := r.Weights[master.ID]; weighted {
			involved, totalWeight = involved+1, totalWeight+weight
		} else if master.Before+master.After > 0 {
			involved, totalWeight = involved+1, totalWeight+1
		}
	}
	p.Styledf(console.Strong, ">>> Rebalancing across %d nodes. Total weight = %.2f", involved, totalWeight)
	for _, master := range r.Masters {
		if p.Verbose && master.Before+master.After > 0 {
			p.Linef("%s balance is %d slots", nameOf(master.Address), master.Before-master.After)
		}
	}
	if s.console.DryRun {
		renderProgressMarks(p, r.Moves, cluster.AllSlots())
	}
}

func renderUnfinished(p *console.Page, moves []view.Move) {
	for _, move := range moves {
		if move.Unfinished {
			p.Styledf(console.Strong, ">>> Finishing the move of slots %s from %s to %s", move.Slots, nameOf(move.From.Address), nameOf(move.To.Address))
		}
	}
}

func (s *Spelling) renderMoved(p *console.Page, r *view.MoveResult) {
	if s.line.command.name == "rebalance" {
		renderProgressMarks(p, r.Plan.Moves, r.Moved)
		return
	}
	for _, move := range r.Plan.Moves {
		for slot := range move.Slots.Intersect(r.Moved).All() {
			p.Linef("Moving slot %d from %s to %s: ", slot, nameOf(move.From.Address), nameOf(move.To.Address))
		}
	}
}

func renderProgressMarks(p *console.Page, moves []view.Move, moved cluster.SlotSet) {
	for _, move := range moves {
		p.Linef("Moving %d slots from %s to %s", move.Count, nameOf(move.From.Address), nameOf(move.To.Address))
		p.Linef("%s", strings.Repeat("#", move.Slots.Intersect(moved).Len()))
	}
}
