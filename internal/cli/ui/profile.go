package ui

import (
	"cmp"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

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
	Zones    []ProfileZone   `json:"zones"`
	Weights  []ProfileWeight `json:"weights"`
}

// ProfileZone is the zone of a host or a node.
type ProfileZone struct {
	Place string `json:"place"`
	Zone  string `json:"zone"`
}

// ProfileWeight is the weight of a node.
type ProfileWeight struct {
	Node   string  `json:"node"`
	Weight float64 `json:"weight"`
}

// Profiles is the content of a file of profiles.
type Profiles struct {
	File     string    `json:"file"`
	Profiles []Profile `json:"profiles"`
}

// Render implements [View].
func (l Profiles) Render(p *Page) {
	if len(l.Profiles) == 0 {
		p.Prosef("There are no profiles in %s. Save one with 'rcm profile add NAME ADDR'.", l.File)
		return
	}
	p.profiles(l.Profiles...)
	p.Prosef("%s in %s.", phrase.Count(len(l.Profiles), "profile"), l.File)
}

func (p *Page) profiles(profiles ...Profile) {
	columns := []Column{
		{Title: "PROFILE"},
		{Title: "ADDRESS"},
		{Title: "USER"},
		{Title: "PASSWORD"},
		{Title: "TLS"},
		{Title: "ZONES", Optional: true},
		{Title: "WEIGHTS", Right: true, Optional: true},
	}
	p.Table(columns, mapped(profiles, func(profile Profile) []string {
		zones := map[string]bool{}
		for _, z := range profile.Zones {
			zones[z.Zone] = true
		}
		return []string{
			"@" + profile.Name, strings.Join(mapped(profile.Addresses, cluster.Address.String), ","), cmp.Or(profile.User, "default"), profile.Password,
			map[bool]string{true: "yes", false: "no"}[profile.TLS],
			cmp.Or(strings.Join(slices.Sorted(maps.Keys(zones)), ","), "-"), strconv.Itoa(len(profile.Weights)),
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

// Render implements [View].
func (s ProfileSaved) Render(p *Page) {
	switch {
	case s.Planned:
		p.profiles(s.Profile)
	case s.Change == "none":
		p.Prosef("%s has this profile already.", s.File)
	default:
		p.Prosef("Saved in %s. Try it: rcm check @%s", s.File, s.Profile.Name)
	}
}

// ProfileRemoved is the plan or result of removing a profile.
type ProfileRemoved struct {
	File    string `json:"file"`
	Name    string `json:"name"`
	Planned bool   `json:"-"`
}

// Render implements [View].
func (r ProfileRemoved) Render(p *Page) {
	if r.Planned {
		p.Prosef("Remove @%s from %s.", r.Name, r.File)
	} else {
		p.Prosef("Removed it. The cluster is as it was.")
	}
}

var proseField = regexp.MustCompile(`(?m)^ *"(mend|message)": .*$`)

// rewordJSON applies Reword to the fields of an indented document that hold advice.
func (c *Console) rewordJSON(document []byte) []byte {
	if c.Reword == nil {
		return document
	}
	return proseField.ReplaceAllFunc(document, func(line []byte) []byte { return []byte(c.Reword(string(line))) })
}
