package ui

import (
	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Finding is the view of a [health.Finding].
type Finding struct {
	Code     health.Code     `json:"code"`
	Severity health.Severity `json:"severity"`
	Message  string          `json:"message"`
	Details  []string        `json:"details"`
	Nodes    []Node          `json:"nodes"`
	Slots    cluster.SlotSet `json:"slots"`
	Mend     string          `json:"mend"`
}

// FindingsOf returns the views of findings. In JSON it is a list even when empty.
func FindingsOf(findings []health.Finding) []Finding {
	views := make([]Finding, len(findings))
	for i, f := range findings {
		views[i] = Finding{f.Code, f.Severity, f.Message, append([]string{}, f.Details...), NodesOf(f.Nodes), f.Slots, f.Mend}
	}
	return views
}

// Render implements [View].
func (f Finding) Render(p *Page) {
	const shownDetails = 6
	style := map[health.Severity]Style{health.Error: Bad, health.Warning: Caution, health.Note: Faint}[f.Severity]
	p.Labelled(style, string(f.Severity)+" "+string(f.Code)+": ", f.Message)
	for i, detail := range f.Details {
		if i == shownDetails && !p.Verbose {
			p.Linef("    and %d more, which --verbose shows", len(f.Details)-i)
			break
		}
		p.Labelled(Plain, "    ", detail)
	}
	p.Labelled(Faint, "    mend: ", f.Mend)
}
