package view

import (
	"time"

	"github.com/dustin/go-humanize"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/server/feed"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/transfer"
	"github.com/rcm-cli/rcm/internal/transfer/follow"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

type followPlan struct {
	Method     feed.Method       `json:"method"`
	Configured []cluster.Address `json:"turns_on_notifications"`
	Own        string            `json:"target_has,omitempty"`
	Cutover    string            `json:"cutover"`
	MaxPause   int64             `json:"max_pause_ms"`
	Closed     bool              `json:"source_closed"`

	plan *follow.Plan
}

// FollowPlanOf returns the view of a plan for the cluster of the given node.
func FollowPlanOf(plan *follow.Plan, entry *cluster.Node) TransferPlan {
	view := TransferPlanOf(plan.Copy, entry)
	view.Existing, view.Follow = transfer.Replace, &followPlan{
		Method: plan.Method, Configured: orEmpty(plan.Configured), Own: plan.Own,
		Cutover: "none", MaxPause: plan.Pause.Milliseconds(), Closed: plan.Closed, plan: plan,
	}
	if plan.Denied != nil {
		view.Follow.Cutover = "manual"
	} else if plan.Cutover {
		view.Follow.Cutover = "pause"
	}
	return view
}

// render warns, if partial, that the source also closes for the keys that are left out.
func (f *followPlan) render(p *console.Page, partial bool) {
	p.Prosef("Then follow its writes, by %s.", map[feed.Method]string{feed.Tracking: "client tracking", feed.Notifications: "keyspace notifications"}[f.Method])
	if len(f.Configured) > 0 {
		p.Labelledf(console.Caution, "", "For that, %s is changed on %s, and put back at the end.", feed.Setting, phrase.List(f.Configured))
	}
	switch plan := f.plan; {
	case !plan.Cutover:
		p.Prosef("Ctrl-C copies the last changes, compares both sides and stops.")
	case plan.Denied != nil:
		p.Prosef("Once caught up, compare both sides, wait until the writers have stopped, and copy the last changes.")
		if plan.Attended {
			p.Labelledf(console.Caution, "", "You will have to stop the writers yourself, since rcm cannot pause and close the source (%v).", plan.Denied)
		}
	default:
		p.Prosef("Once caught up, compare both sides, pause the source's writes for at most %v, and make it and its replicas refuse writes from then on.", plan.Pause)
		if plan.Pause < plan.MaxPause {
			p.Prosef("That is half of the time after which a Sentinel would fail the source over.")
		}
		if plan.TakesScripts {
			p.Prosef("On this version, that includes taking EVAL and EVALSHA from every ACL user.")
		}
		if partial {
			p.Labelled(console.Caution, "", "The source will also refuse writes to the keys that are left out.")
		}
	}
}

// FollowResult is the view of a [follow.Report].
type FollowResult struct {
	TransferResult
	Follow followResult `json:"follow"`
}

type followResult struct {
	Changes  int64    `json:"changes"`
	Removed  int64    `json:"removed"`
	Rescans  int64    `json:"rescans"`
	Repaired int64    `json:"repaired"`
	Equal    bool     `json:"equal"`
	Unequal  string   `json:"unequal_because,omitempty"`
	CutOver  bool     `json:"cut_over"`
	Pause    float64  `json:"pause_ms"`
	Reopen   []string `json:"reopen"`

	partial bool
}

// FollowResultOf returns the view of a report.
func FollowResultOf(r follow.Report, took time.Duration) FollowResult {
	return FollowResult{TransferResultOf(r.Report, transfer.Options{}, took), followResult{
		Changes: r.Changes, Removed: r.Removed, Rescans: r.Rescans, Repaired: r.Repaired, Equal: r.Unequal == "", Unequal: r.Unequal,
		CutOver: r.CutOver, Pause: float64(r.Pause.Microseconds()) / 1000, Reopen: mapped(r.Reopen, advice.Command.String), partial: r.Partial,
	}}
}

// Render implements [console.View].
func (r FollowResult) Render(p *console.Page) {
	f := r.Follow
	r.renderExceptions(p)
	p.Break()
	p.Prosef("In %.1f s, followed %s, wrote %s (%s), deleted %s and compared %s.", r.Seconds, phrase.Count(f.Changes, "change"),
		phrase.Count(r.Copied, "key"), phrase.Bytes(r.Bytes), humanize.Comma(f.Removed), humanize.Comma(r.Verified))
	switch {
	case !f.Equal:
		p.Labelledf(console.Caution, "", "The two sides are not known to be equal: %s.", f.Unequal)
	case !f.CutOver:
		p.Styledf(console.Strong, "The two sides are equal.")
		p.Prosef("Writes to the source are no longer followed.")
	case f.Pause > 0:
		p.Styledf(console.Strong, "Cut over, with a pause of %.0f ms.", f.Pause)
	default:
		p.Styledf(console.Strong, "The two sides are equal.")
	}
	if !f.CutOver {
		return
	}
	scope := ""
	if f.partial {
		scope = ", except for what was left out"
	}
	p.Prosef("The cluster has every write that the source acknowledged%s. Point the clients at it now.", scope)
	if len(f.Reopen) == 0 {
		p.Labelled(console.Caution, "", "The source still takes writes, and any that it gets from now on are not copied.")
		return
	}
	p.Prosef("The source refuses writes until it restarts. To reopen it:")
	for _, line := range f.Reopen {
		p.Linef("  %s", line)
	}
}
