package view

import (
	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/nodes/password"
	"github.com/rcm-cli/rcm/internal/nodes/settings"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
)

type passwordAddPlan struct {
	User        string `json:"user"`
	Nodes       []Node `json:"nodes"`
	Add         []Node `json:"add"`
	Replication []Node `json:"replication"`
	Fileless    []Node `json:"no_config_file"`
	Saving
}

// PasswordAddPlanOf returns the view of a plan.
func PasswordAddPlanOf(plan *password.AddPlan, saving Saving) console.View {
	return passwordAddPlan{plan.User, nodesOfStates(plan.States), NodesOf(plan.Lacking), NodesOf(plan.Switching), filelessAmong(plan.States), saving}
}

func nodesOfStates(states []password.State) []Node {
	return mapped(states, func(s password.State) Node { return NodeOf(s.Node) })
}

func filelessAmong(states []password.State) []Node {
	return nodesOfStates(list.Filter(states, func(s password.State) bool { return s.NeedsConfigFile() && settings.Fileless(s.Node) }))
}

func (a passwordAddPlan) Render(p *console.Page) {
	if len(a.Add) == 0 {
		p.Prosef("User %s has the new password on every node already.", a.User)
	} else {
		p.Prosef("Give user %s the new password on %d of %s. Its other passwords keep working.", a.User, len(a.Add), phrase.Count(len(a.Nodes), "node"))
	}
	if len(a.Replication) > 0 {
		p.Prosef("Move replication to it (masterauth) on %s.", phrase.Count(len(a.Replication), "node"))
	}
	p.Prosef("Log in to each node with it.")
	a.Saving.Render(p)
	renderFileless(p, a.Fileless)
}

type passwordRetirePlan struct {
	User     string `json:"user"`
	Nodes    []Node `json:"nodes"`
	Remove   []Node `json:"remove"`
	Fileless []Node `json:"no_config_file"`
	Saving
	kept string
}

// PasswordRetirePlanOf returns the view of a plan. named says that a file gave the password to keep.
func PasswordRetirePlanOf(plan *password.RetirePlan, named bool, saving Saving) console.View {
	view := passwordRetirePlan{plan.User, nodesOfStates(plan.States), NodesOf(plan.Holding), filelessAmong(plan.States), saving, "the one that rcm logged in with"}
	if named {
		view.kept = "the one in the file"
	}
	return view
}

func (r passwordRetirePlan) Render(p *console.Page) {
	if len(r.Remove) == 0 {
		p.Prosef("User %s has no password but %s.", r.User, r.kept)
	} else {
		p.Prosef("Remove every password of user %s but %s, on %d of %s.", r.User, r.kept, len(r.Remove), phrase.Count(len(r.Nodes), "node"))
		p.Prosef("A client that still has an old password keeps its open connections, and fails at its next login. Servers cannot tell whether there is one.")
	}
	p.Prosef("Log in to each node with it.")
	r.Saving.Render(p)
	renderFileless(p, r.Fileless)
}

type passwordResult struct {
	User  string       `json:"user"`
	Nodes nodeOutcomes `json:"nodes"`

	retired bool
}

// PasswordResultOf returns the view of a password that was added, or of old ones that were retired.
func PasswordResultOf(user string, changes []settings.Change, retired bool) console.View {
	return passwordResult{user, outcomesOf(changes), retired}
}

func (r passwordResult) Render(p *console.Page) {
	r.Nodes.renderErrors(p, settings.NotSaved, "in force, but not saved")
	nodes, saved := phrase.Count(len(r.Nodes), "node"), len(r.Nodes.with(settings.Saved))
	if r.retired {
		p.Prosef("User %s has only the new password on %s, and that is saved on %d.", r.User, nodes, saved)
		return
	}
	p.Prosef("The new password of user %s works on %s, and is saved on %d.", r.User, nodes, saved)
	p.Prosef("When every client uses it, remove the old ones with 'rcm password retire'.")
}
