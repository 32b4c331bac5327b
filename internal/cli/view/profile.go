package view

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/rcm-cli/rcm/internal/cli/connect"
	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Profile is a saved connection. It leaves out the password command, which may hold a token.
type Profile struct {
	Name      string            `json:"name"`
	Addresses []cluster.Address `json:"addresses"`
	User      string            `json:"user"`
	// Password is "file", "command", "prompt" or "environment".
	Password string          `json:"password"`
	TLS      bool            `json:"tls"`
	Zones    []profileZone   `json:"zones"`
	Weights  []profileWeight `json:"weights"`
}

type profileZone struct {
	Place string `json:"place"`
	Zone  string `json:"zone"`
}

type profileWeight struct {
	Node   string  `json:"node"`
	Weight float64 `json:"weight"`
}

// ProfileOf returns the view of a profile.
func ProfileOf(p connect.Saved) Profile {
	view := Profile{Name: p.Name, Addresses: p.Addresses, User: p.User, Password: "environment", TLS: p.TLS}
	view.Zones = mapped(p.Zones, func(z ops.Zone) profileZone { return profileZone{z.Place.String(), z.Name} })
	view.Weights = mapped(p.Weights, func(w ops.Weight) profileWeight { return profileWeight{w.Node, w.Amount} })
	switch {
	case p.PasswordFile != "":
		view.Password = "file"
	case p.PasswordCommand != "":
		view.Password = "command"
	case p.AskPassword:
		view.Password = "prompt"
	}
	return view
}

// Profiles is the content of a file of profiles.
type Profiles struct {
	File     string    `json:"file"`
	Profiles []Profile `json:"profiles"`
}

// Render implements [console.View].
func (l Profiles) Render(p *console.Page) {
	if len(l.Profiles) == 0 {
		p.Prosef("There are no profiles in %s. Save one with 'rcm profile add NAME ADDR'.", l.File)
		return
	}
	renderProfiles(p, l.Profiles...)
	p.Prosef("%s in %s.", phrase.Count(len(l.Profiles), "profile"), l.File)
}

func renderProfiles(p *console.Page, profiles ...Profile) {
	columns := []console.Column{
		{Title: "PROFILE"},
		{Title: "ADDRESS"},
		{Title: "USER"},
		{Title: "PASSWORD"},
		{Title: "TLS"},
		{Title: "ZONES", Optional: true},
		{Title: "WEIGHTS", Right: true, Optional: true},
	}
	p.Table(columns, mapped(profiles, func(profile Profile) []string {
		zones := slices.Compact(slices.Sorted(slices.Values(mapped(profile.Zones, func(z profileZone) string { return z.Zone }))))
		return []string{
			"@" + profile.Name, strings.Join(mapped(profile.Addresses, cluster.Address.String), ","), cmp.Or(profile.User, "default"), profile.Password,
			map[bool]string{true: "yes", false: "no"}[profile.TLS], cmp.Or(strings.Join(zones, ","), "-"), strconv.Itoa(len(profile.Weights)),
		}
	}))
}

// ProfileSaved is the plan or result of adding a profile.
type ProfileSaved struct {
	File    string  `json:"file"`
	Profile Profile `json:"profile"`
	// Change is "add", "replace" or "none".
	Change  string `json:"change"`
	Planned bool   `json:"-"`
}

// Render implements [console.View].
func (s ProfileSaved) Render(p *console.Page) {
	switch {
	case s.Planned:
		renderProfiles(p, s.Profile)
	case s.Change == "none":
		p.Prosef("%s has this profile already.", s.File)
	default:
		p.Prosef("Saved in %s. Try it: %s", s.File, advice.Command{Name: "check", Args: []string{"@" + s.Profile.Name}})
	}
}

// ProfileRemoved is the plan or result of removing a profile.
type ProfileRemoved struct {
	File    string `json:"file"`
	Name    string `json:"name"`
	Planned bool   `json:"-"`
}

// Render implements [console.View].
func (r ProfileRemoved) Render(p *console.Page) {
	if r.Planned {
		p.Prosef("Remove @%s from %s.", r.Name, r.File)
	} else {
		p.Prosef("Removed it. The cluster is as it was.")
	}
}
