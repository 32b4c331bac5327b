package view

import (
	"fmt"
	"strings"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/nodes/password"
	"github.com/rcm-cli/rcm/internal/nodes/settings"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// settingValueOf returns a value that may be shown. It is nil for a secret, unless that is empty.
func settingValueOf(name, value string) *string {
	if compat.SecretSetting(name) && value != "" {
		return nil
	}
	return &value
}

func showValue(value *string) string {
	switch {
	case value == nil:
		return "(hidden)"
	case *value == "":
		return `""`
	}
	return *value
}

type valueGroup struct {
	Value *string `json:"value"`
	Nodes []Node  `json:"nodes"`
}

func valueGroupsOf(setting settings.Setting) []valueGroup {
	return mapped(setting.Groups, func(g settings.Group) valueGroup {
		return valueGroup{settingValueOf(setting.Name, g.Value), NodesOf(g.Nodes)}
	})
}

func nameSome(p *console.Page, nodes []Node, all int) string {
	switch {
	case len(nodes) == all && all > 1:
		return fmt.Sprint("all ", all)
	case p.Verbose:
		return strings.Join(mapped(nodes, Node.String), ", ")
	}
	return phrase.List(nodes)
}

// ConfigValues is the nodes' settings, grouped by value.
type ConfigValues struct {
	Settings []configSetting `json:"settings"`
	Failed   []failedNode    `json:"failed"`
	asked    int
}

type configSetting struct {
	Name    string       `json:"name"`
	Values  []valueGroup `json:"values"`
	Lacking []Node       `json:"lacking"`
}

// ConfigValuesOf returns the view of what a pattern found.
func ConfigValuesOf(pattern string, readings []settings.Reading) ConfigValues {
	failed := list.Filter(readings, func(r settings.Reading) bool { return r.Err != nil })
	found := mapped(settings.GroupAll(pattern, readings), func(s settings.Setting) configSetting {
		return configSetting{s.Name, valueGroupsOf(s), NodesOf(s.Lacking)}
	})
	return ConfigValues{found, mapped(failed, func(r settings.Reading) failedNode { return failedNode{nodeOf(r.Node), CauseOf(r.Err)} }), len(readings)}
}

// Render draws no table, since one long value would widen every row.
func (v ConfigValues) Render(p *console.Page) {
	for _, setting := range v.Settings {
		p.Write(console.Strong, setting.Name)
		if len(setting.Values) == 1 && len(setting.Lacking) == 0 {
			p.Write(console.Plain, "  "+showValue(setting.Values[0].Value))
			p.Styledf(console.Faint, "  (%s)", phrase.Count(len(setting.Values[0].Nodes), "node"))
			continue
		}
		p.Styledf(console.Caution, "  differs")
		for _, group := range setting.Values {
			p.Linef("  %s  on %s", showValue(group.Value), nameSome(p, group.Nodes, v.asked))
		}
		if len(setting.Lacking) > 0 {
			p.Linef("  (no such setting)  on %s", nameSome(p, setting.Lacking, v.asked))
		}
	}
	for _, node := range v.Failed {
		p.Labelled(console.Bad, node.Node.String()+": ", node.Error)
	}
}

type configPlan struct {
	Settings []plannedSetting `json:"settings"`
	First    Node             `json:"first"`
	Nodes    []Node           `json:"nodes"`
	Fileless []Node           `json:"no_config_file"`
	Saving
}

type plannedSetting struct {
	Name string       `json:"name"`
	Old  []valueGroup `json:"old"`
	New  *string      `json:"new"`
}

// ConfigPlanOf returns the view of a plan.
func ConfigPlanOf(plan *settings.Plan, saving Saving) View {
	nodes := mapped(plan.Old, func(r settings.Reading) *cluster.Node { return r.Node })
	planned := mapped(plan.Pairs, func(pair settings.Pair) plannedSetting {
		return plannedSetting{pair.Name, valueGroupsOf(settings.GroupBy(pair.Name, plan.Old)), settingValueOf(pair.Name, pair.Value)}
	})
	return configPlan{planned, nodeOf(plan.Trial()), NodesOf(nodes), NodesOf(list.Filter(nodes, settings.Fileless)), saving}
}

func (c configPlan) Render(p *console.Page) {
	var rows [][]string
	for _, setting := range c.Settings {
		for _, old := range setting.Old {
			rows = append(rows, []string{setting.Name, showValue(old.Value), showValue(setting.New), nameSome(p, old.Nodes, len(c.Nodes))})
		}
	}
	p.Table([]console.Column{{Title: "SETTING"}, {Title: "OLD"}, {Title: "NEW"}, {Title: "NODES"}}, rows)
	p.Prosef("Try %s first. If any node refuses, put the old values back.", c.First)
	c.Saving.Render(p)
	renderFileless(p, c.Fileless)
}

type configResult struct {
	Applied  bool           `json:"applied"`
	Settings []settingInUse `json:"settings"`
	Nodes    nodeOutcomes   `json:"nodes"`
}

type settingInUse struct {
	Name  string  `json:"name"`
	Value *string `json:"value"`
}

// ConfigResultOf returns the view of a result.
func ConfigResultOf(result settings.Result) View {
	inUse := mapped(result.Values, func(pair settings.Pair) settingInUse {
		return settingInUse{pair.Name, settingValueOf(pair.Name, pair.Value)}
	})
	return configResult{result.Values != nil, inUse, outcomesOf(result.Changes)}
}

func (c configResult) Render(p *console.Page) {
	c.Nodes.renderErrors(p, settings.NotRestored, "old values not put back")
	c.Nodes.renderErrors(p, settings.NotSaved, "set, but not saved")
	if restored := c.Nodes.with(settings.Restored); len(restored) > 0 {
		p.Prosef("Put the old values back on %s.", phrase.List(restored))
	}
	for _, setting := range c.Settings {
		p.Prosef("%s is %s on %s, and saved on %d.", setting.Name, showValue(setting.Value), phrase.Count(len(c.Nodes), "node"), len(c.Nodes.with(settings.Saved)))
	}
}

// TimeoutPlan is a node timeout and the nodes that are to get it.
type TimeoutPlan struct {
	Milliseconds int64  `json:"milliseconds"`
	Nodes        []Node `json:"nodes"`
	Saving
}

// Render implements [console.View].
func (t TimeoutPlan) Render(p *console.Page) {
	saved := ""
	if t.Save != nil && *t.Save {
		saved = ", and save it"
	}
	p.Prosef("Set cluster-node-timeout to %d ms on %s%s: %s.", t.Milliseconds, phrase.Count(len(t.Nodes), "node"), saved, phrase.List(t.Nodes))
	t.Saving.Render(p)
}

// TimeoutResult is the outcome of setting the node timeout on each node.
type TimeoutResult struct {
	Milliseconds int64        `json:"milliseconds"`
	Nodes        nodeOutcomes `json:"nodes"`
}

// NewTimeoutResult returns the view of the changes.
func NewTimeoutResult(milliseconds int64, changes []settings.Change) TimeoutResult {
	return TimeoutResult{milliseconds, outcomesOf(changes)}
}

// Render implements [console.View].
func (t TimeoutResult) Render(p *console.Page) {
	t.Nodes.renderErrors(p, settings.NotSet, "not set")
	t.Nodes.renderErrors(p, settings.NotSaved, "set, but not saved")
	p.Prosef("cluster-node-timeout is %d ms on %d of %s, and saved on %d.",
		t.Milliseconds, len(t.Nodes)-len(t.Nodes.with(settings.NotSet)), phrase.Count(len(t.Nodes), "node"), len(t.Nodes.with(settings.Saved)))
}

// Saving is the part of a plan that says whether nodes rewrite their files.
type Saving struct {
	Save    *bool `json:"save"` // nil until it is chosen
	needing []Node
}

// SavingOf returns the view of the choice that some nodes need.
func SavingOf(needing []*cluster.Node, save *bool) Saving { return Saving{save, NodesOf(needing)} }

// Render implements [console.View].
func (s Saving) Render(p *console.Page) {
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

func renderFileless(p *console.Page, nodes []Node) {
	if len(nodes) > 0 {
		p.Prosef("The change cannot be saved on %s, where there is no config file.", phrase.List(nodes))
	}
}

type nodeOutcome struct {
	Node
	Outcome settings.Outcome `json:"outcome"`
	Error   string           `json:"error,omitempty"`
}

type nodeOutcomes []nodeOutcome

func outcomesOf(changes []settings.Change) nodeOutcomes {
	return mapped(changes, func(c settings.Change) nodeOutcome { return nodeOutcome{nodeOf(c.Node), c.Outcome, CauseOf(c.Err)} })
}

func (o nodeOutcomes) with(outcome settings.Outcome) nodeOutcomes {
	return list.Filter(o, func(n nodeOutcome) bool { return n.Outcome == outcome })
}

func (o nodeOutcomes) renderErrors(p *console.Page, outcome settings.Outcome, label string) {
	for _, node := range o.with(outcome) {
		if node.Error != "" {
			p.Labelled(console.Bad, node.String()+": ", label+": "+node.Error)
		}
	}
}

type passwordAddPlan struct {
	User        string `json:"user"`
	Nodes       []Node `json:"nodes"`
	Add         []Node `json:"add"`
	Replication []Node `json:"replication"`
	Fileless    []Node `json:"no_config_file"`
	Saving
}

// PasswordAddPlanOf returns the view of a plan.
func PasswordAddPlanOf(plan *password.AddPlan, saving Saving) View {
	return passwordAddPlan{plan.User, nodesOfStates(plan.States), NodesOf(plan.Lacking), NodesOf(plan.Switching), filelessAmong(plan.States), saving}
}

func nodesOfStates(states []password.State) []Node {
	return mapped(states, func(s password.State) Node { return nodeOf(s.Node) })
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
func PasswordRetirePlanOf(plan *password.RetirePlan, named bool, saving Saving) View {
	kept := map[bool]string{false: "the one that rcm logged in with", true: "the one in the file"}[named]
	return passwordRetirePlan{plan.User, nodesOfStates(plan.States), NodesOf(plan.Holding), filelessAmong(plan.States), saving, kept}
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
func PasswordResultOf(user string, changes []settings.Change, retired bool) View {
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
