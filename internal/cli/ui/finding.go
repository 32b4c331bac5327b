package ui

import (
	"slices"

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
	return mapped(findings, func(f health.Finding) Finding {
		return Finding{f.Code, f.Severity, f.Message, append([]string{}, f.Details...), NodesOf(f.Nodes), f.Slots, health.MendOf(f).String()}
	})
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

// renderClassicError shows the errors for which redis-cli has no line.
func (f Finding) renderClassicError(p *Page) {
	if f.Severity == health.Error && slices.Contains([]health.Code{health.StaleAddress, health.NotAMember, health.RefusesWrites, health.ReplicaDiverged, health.ReplicaLinkDown, health.ReplicaSyncing, health.ClusterDown}, f.Code) {
		p.Styledf(Bad, "[ERR] %s: %s", f.Code, f.Message)
	}
}
