package ui

import "github.com/rcm-cli/rcm/internal/phrase"

// SandboxDown is the plan or result of stopping a sandbox.
type SandboxDown struct {
	Dir     string `json:"dir"`
	Servers int    `json:"servers"`
	Planned bool   `json:"-"`
}

// Render implements [View].
func (s SandboxDown) Render(p *Page) {
	switch {
	case s.Servers == 0:
		p.Prosef("No sandbox is running in %s.", s.Dir)
	case s.Planned:
		p.Prosef("Stop %s in %s and delete their files.", phrase.Count(s.Servers, "server"), s.Dir)
	default:
		p.Prosef("Stopped %s and deleted their files.", phrase.Count(s.Servers, "server"))
	}
}
