package ui

import (
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Check is the result of checking a cluster.
type Check struct {
	Masters  int       `json:"masters"`
	Replicas int       `json:"replicas"`
	Keys     int64     `json:"keys"`
	Errors   int       `json:"errors"`
	Warnings int       `json:"warnings"`
	Findings []Finding `json:"findings"`
	Ignored  []Finding `json:"ignored"`
	Lock     *Lock     `json:"lock,omitempty"`

	classic    ClassicCheck
	strict     bool
	duringMove bool
}

// NewCheck returns the view of a check.
func NewCheck(report ops.CheckReport, strict bool) *Check {
	s := report.Snapshot
	c := &Check{
		Masters: len(s.Masters()), Replicas: len(s.Filter((*cluster.Node).IsReplica)),
		Errors: len(health.Errors(report.Findings)), Findings: FindingsOf(report.Findings), Ignored: FindingsOf(report.Ignored),
		Lock: LockOf(report.Holder), classic: ClassicCheck{Snapshot: s, Summary: true, Listing: true, Foreign: report.Foreign}, strict: strict, duringMove: report.DuringMove,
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
func (c Check) Passed() bool { return c.Errors == 0 && (!c.strict || c.Warnings == 0) }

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

// Render implements [View]. The verdict comes last, so that it stays on the screen after a
// long report.
func (c Check) Render(p *Page) {
	for _, finding := range c.Findings {
		finding.Render(p)
	}
	if len(c.Ignored) > 0 {
		p.Labelled(Faint, "ignored: ", c.ignoredCodes())
	}
	if len(c.Findings)+len(c.Ignored) > 0 {
		p.Break()
	}
	style, verdict := Good, "OK: "
	if !c.Passed() {
		style, verdict = Bad, "FAILED: "
	}
	found := c.Tally() + " in " + phrase.Count(c.Masters, "master") + " and " + phrase.Count(c.Replicas, "replica") + ", with " + phrase.Count(c.Keys, "key") + "."
	if c.Errors == 0 && !c.duringMove && !slices.ContainsFunc(c.Ignored, func(f Finding) bool { return f.Severity == health.Error }) {
		found += "\nAll 16,384 slots have one live owner, on which the nodes agree."
	}
	p.Labelled(style, verdict, found)
}

func (c Check) ignoredCodes() string {
	return strings.Join(slices.Compact(mapped(c.Ignored, func(f Finding) string { return string(f.Severity) + " " + string(f.Code) })), ", ")
}

// RenderClassic implements [ClassicView].
func (c Check) RenderClassic(p *Page) {
	c.classic.RenderClassic(p)
	for _, finding := range c.Findings {
		finding.renderClassicError(p)
		if c.strict && finding.Severity == health.Warning || finding.Code == health.AtomicMigration ||
			finding.Code == health.StrayKeys && finding.Slots.IsZero() {
			p.Styledf(Caution, "[WARNING] %s: %s", finding.Code, finding.Message)
		}
	}
	if len(c.Ignored) > 0 {
		p.Styledf(Caution, "*** Ignored: %s", c.ignoredCodes())
	}
}
