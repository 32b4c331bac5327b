package ui

import (
	"context"
	"strings"

	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Saving is the part of a plan that says whether nodes rewrite their files.
type Saving struct {
	Save    *bool `json:"save"` // nil until it is chosen
	needing []Node
}

// SavingOf returns the view of the choice that some nodes need.
func SavingOf(needing []*cluster.Node, save *bool) Saving { return Saving{save, NodesOf(needing)} }

// Render implements [View].
func (s Saving) Render(p *Page) {
	if s.Save == nil {
		p.Prosef("Choose whether to save the change in the files of %s.", phrase.List(s.needing))
	}
	if s.Save == nil || *s.Save && len(s.needing) > 0 {
		p.Prosef("With --save, CONFIG REWRITE writes everything that a node now runs with, not only this change; so does ACL SAVE, for a password in an aclfile. " +
			"That can put a password from the command line into the file, make the file readable by all, " +
			"repeat a module or a user so that the node no longer starts, and pin nopass so that a later --requirepass has no effect. " +
			"A node's command line, or a tool that generates its files, can still undo the change.")
	}
	if s.Save == nil || !*s.Save {
		p.Prosef("With --no-save, no file is written. A node that restarts goes back to its old settings and passwords, unless you put the change where it reads them.")
	}
}

// AskToSave needs a terminal. It has no default, so it asks until the answer is yes or no.
func (c *Console) AskToSave(ctx context.Context, open Saving) (bool, error) {
	c.mu.Lock()
	c.write(c.stderr, c.render(c.stderr, open))
	c.mu.Unlock()
	for {
		answer, err := c.readLine(ctx, c.stderr, "Save the change? Type yes or no: ")
		switch strings.ToLower(strings.TrimSpace(answer)) {
		case "yes", "y":
			return true, nil
		case "no", "n":
			return false, nil
		}
		if err != nil {
			return false, err
		}
	}
}
