package ui

import (
	"cmp"
	"fmt"
)

// Version names a build of rcm.
type Version struct {
	Version  string `json:"version"`
	Commit   string `json:"commit"` // empty if the build did not record it
	Go       string `json:"go"`
	Platform string `json:"platform"`
}

func (v Version) String() string {
	return fmt.Sprintf("rcm %s (commit %.12s, %s, %s)", v.Version, cmp.Or(v.Commit, "unknown"), v.Go, v.Platform)
}

// Render implements [View].
func (v Version) Render(p *Page) { p.Linef("%s", v) }
