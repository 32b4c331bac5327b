package view

import (
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Check is the result of checking a cluster.
type Check struct {
	Masters  int      `json:"masters"`
	Replicas int      `json:"replicas"`
	Keys     int64    `json:"keys"`
	Errors   int      `json:"errors"`
	Warnings int      `json:"warnings"`
	Findings Findings `json:"findings"`
	Ignored  Findings `json:"ignored"`
	Lock     *Lock    `json:"lock,omitempty"`

	Report ops.CheckReport `json:"-"`
	Strict bool            `json:"-"`
}

// NewCheck returns the view of a check.
func NewCheck(report ops.CheckReport, strict bool) *Check {
	s := report.Snapshot
	c := &Check{
		Masters: len(s.Masters()), Replicas: len(s.Filter((*cluster.Node).IsReplica)),
		Errors: len(health.Errors(report.Findings)), Findings: FindingsOf(report.Findings), Ignored: FindingsOf(report.Ignored),
		Lock: LockOf(report.Holder), Report: report, Strict: strict,
	}
	for _, master := range s.Masters() {
		c.Keys += master.Info.Keys()
	}
	for _, f := range report.Findings {
		if f.Severity == health.Warning {
			c.Warnings++
		}
	}
	return c
}

// Passed reports whether there is no error and, in a strict check, no warning.
func (c Check) Passed() bool { return c.Errors == 0 && (!c.Strict || c.Warnings == 0) }

// Tally returns, for example, "1 error and 2 warnings".
func (c Check) Tally() string {
	if c.Errors+c.Warnings == 0 {
		return "no problems"
	}
	return twoCounts(c.Errors, "error", c.Warnings, "warning")
}

// twoCounts joins two counts with "and", and leaves out one that is 0.
func twoCounts(first int, firstNoun string, second int, secondNoun string) string {
	switch {
	case second == 0:
		return phrase.Count(first, firstNoun)
	case first == 0:
		return phrase.Count(second, secondNoun)
	}
	return phrase.Count(first, firstNoun) + " and " + phrase.Count(second, secondNoun)
}

// Render implements [console.View]. The verdict comes last, so that it stays on the screen after a
// long report.
func (c Check) Render(p *console.Page) {
	c.Findings.Render(p)
	if len(c.Ignored) > 0 {
		p.Labelled(console.Faint, "ignored: ", c.Ignored.Codes())
	}
	if len(c.Findings)+len(c.Ignored) > 0 {
		p.Break()
	}
	style, verdict := console.Good, "OK: "
	if !c.Passed() {
		style, verdict = console.Bad, "FAILED: "
	}
	p.Labelledf(style, verdict, "%s in %s and %s, with %s.", c.Tally(), phrase.Count(c.Masters, "master"), phrase.Count(c.Replicas, "replica"), phrase.Count(c.Keys, "key"))
	if c.Errors == 0 && !c.Report.DuringMove && !slices.ContainsFunc(c.Ignored, func(f Finding) bool { return f.Severity == health.Error }) {
		p.Prosef("All 16,384 slots have one live owner, on which the nodes agree.")
	}
}

// Advice implements [console.Advising].
func (c Check) Advice() []advice.Text { return append(c.Findings.Advice(), c.Ignored.Advice()...) }

// Finding is the view of a [health.Finding].
type Finding struct {
	Code     health.Code     `json:"code"`
	Severity health.Severity `json:"severity"`
	Message  string          `json:"message"`
	Details  []string        `json:"details"`
	Nodes    []Node          `json:"nodes"`
	Slots    cluster.SlotSet `json:"slots"`
	Mend     advice.Text     `json:"mend"`
}

// Findings is a list in JSON, even when it is empty.
type Findings []Finding

// FindingsOf returns the views of findings.
func FindingsOf(findings []health.Finding) Findings {
	return mapped(findings, func(f health.Finding) Finding {
		return Finding{f.Code, f.Severity, f.Message, append([]string{}, f.Details...), NodesOf(f.Nodes), f.Slots, health.MendOf(f)}
	})
}

// Advice implements [console.Advising].
func (f Findings) Advice() []advice.Text {
	return mapped(f, func(f Finding) advice.Text { return f.Mend })
}

// Codes returns, for example, "warning no-replica, note single-host".
func (f Findings) Codes() string {
	return strings.Join(slices.Compact(mapped(f, func(f Finding) string { return string(f.Severity) + " " + string(f.Code) })), ", ")
}

// Render implements [console.View].
func (f Findings) Render(p *console.Page) {
	for _, finding := range f {
		finding.render(p)
	}
}

func (f Finding) render(p *console.Page) {
	const shownDetails = 6
	style := map[health.Severity]console.Style{health.Error: console.Bad, health.Warning: console.Caution, health.Note: console.Faint}[f.Severity]
	p.Labelled(style, string(f.Severity)+" "+string(f.Code)+": ", f.Message)
	for i, detail := range f.Details {
		if i == shownDetails && !p.Verbose {
			p.Linef("    and %d more, which --verbose shows", len(f.Details)-i)
			break
		}
		p.Labelled(console.Plain, "    ", detail)
	}
	p.Labelledf(console.Faint, "    mend: ", "%s", f.Mend)
}
