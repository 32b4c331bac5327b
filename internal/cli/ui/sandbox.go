package ui

import (
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// SandboxPlan is the servers that a sandbox would have.
type SandboxPlan struct {
	Dir      string            `json:"dir"`
	Server   string            `json:"server"`
	Masters  []cluster.Address `json:"masters"`
	Replicas []cluster.Address `json:"replicas"`
	Spares   []cluster.Address `json:"spares"`
}

// Render implements [View].
func (s SandboxPlan) Render(p *Page) {
	p.Prosef("Start %s in %s:", s.Server, s.Dir)
	list := func(role string, addresses []cluster.Address) {
		if len(addresses) > 0 {
			p.Labelled(Plain, "  ", phrase.Count(len(addresses), role)+" at "+phrase.List(addresses))
		}
	}
	list("master", s.Masters)
	list("replica", s.Replicas)
	list("spare", s.Spares)
}

// Sandbox is a sandbox that is ready.
type Sandbox struct {
	Dir     string            `json:"dir"`
	Server  string            `json:"server"`
	Address cluster.Address   `json:"address"`
	Shards  []PlacedShard     `json:"shards"`
	Spares  []cluster.Address `json:"spares"`
	OwnDir  bool              `json:"-"` // the user chose Dir
}

// Render implements [View].
func (s Sandbox) Render(p *Page) {
	p.layout(s.Shards, s.Spares)
	p.Prosef("The sandbox is ready. Its logs are in %s.", s.Dir)
	if len(s.Shards) > 0 {
		p.Linef("  Look at it:  rcm info %s", s.Address)
	}
	if s.OwnDir {
		p.Linef("  End it:      rcm sandbox down --dir %s", s.Dir)
	} else {
		p.Linef("  End it:      rcm sandbox down")
	}
}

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
