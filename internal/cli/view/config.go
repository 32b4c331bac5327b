package view

import (
	"fmt"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/nodes/settings"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// SettingValue is a value that may be shown. It is nil for a secret, unless that is empty.
type SettingValue *string

func settingValueOf(name, value string) SettingValue {
	if compat.SecretSetting(name) && value != "" {
		return nil
	}
	return &value
}

func showValue(value SettingValue) string {
	switch {
	case value == nil:
		return "(hidden)"
	case *value == "":
		return `""`
	}
	return *value
}

// ValueGroup is the nodes that have one value of a setting.
type ValueGroup struct {
	Value SettingValue `json:"value"`
	Nodes []Node       `json:"nodes"`
}

func valueGroupsOf(setting settings.Setting) []ValueGroup {
	return mapped(setting.Groups, func(g settings.Group) ValueGroup {
		return ValueGroup{settingValueOf(setting.Name, g.Value), NodesOf(g.Nodes)}
	})
}

// nameSome names the nodes, unless they are all of them.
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
	Settings []ConfigSetting `json:"settings"`
	Failed   []UnreadNode    `json:"failed"`
	asked    int
}

// ConfigSetting is the values of one setting.
type ConfigSetting struct {
	Name    string       `json:"name"`
	Values  []ValueGroup `json:"values"`
	Lacking []Node       `json:"lacking"`
}

// UnreadNode is a node that did not give its settings.
type UnreadNode struct {
	Node
	Error string `json:"error"`
}

// ConfigValuesOf returns the view of what a pattern found.
func ConfigValuesOf(pattern string, readings []settings.Reading) ConfigValues {
	failed := slices.DeleteFunc(slices.Clone(readings), func(r settings.Reading) bool { return r.Err == nil })
	return ConfigValues{
		Settings: mapped(settings.GroupAll(pattern, readings), func(s settings.Setting) ConfigSetting {
			return ConfigSetting{s.Name, valueGroupsOf(s), NodesOf(s.Lacking)}
		}),
		Failed: mapped(failed, func(r settings.Reading) UnreadNode { return UnreadNode{NodeOf(r.Node), CauseOf(r.Err)} }),
		asked:  len(readings),
	}
}

// Render implements [console.View]. It draws no table, since one long value would widen every row.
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
		p.Labelled(console.Bad, node.String()+": ", node.Error)
	}
}

// ConfigPlan is new values, and the old ones that they replace.
type ConfigPlan struct {
	Settings []PlannedSetting `json:"settings"`
	First    Node             `json:"first"`
	Nodes    []Node           `json:"nodes"`
	Fileless []Node           `json:"no_config_file"`
	Saving
}

// PlannedSetting is one setting of a plan.
type PlannedSetting struct {
	Name string       `json:"name"`
	Old  []ValueGroup `json:"old"`
	New  SettingValue `json:"new"`
}

// ConfigPlanOf returns the view of a plan.
func ConfigPlanOf(plan *settings.Plan, saving Saving) ConfigPlan {
	nodes := mapped(plan.Old, func(r settings.Reading) *cluster.Node { return r.Node })
	return ConfigPlan{
		Settings: mapped(plan.Pairs, func(pair settings.Pair) PlannedSetting {
			return PlannedSetting{pair.Name, valueGroupsOf(settings.GroupBy(pair.Name, plan.Old)), settingValueOf(pair.Name, pair.Value)}
		}),
		First:    NodeOf(plan.Trial()),
		Nodes:    NodesOf(nodes),
		Fileless: NodesOf(slices.DeleteFunc(slices.Clone(nodes), func(n *cluster.Node) bool { return !settings.Fileless(n) })),
		Saving:   saving,
	}
}

// Render implements [console.View].
func (c ConfigPlan) Render(p *console.Page) {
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

func renderFileless(p *console.Page, nodes []Node) {
	if len(nodes) > 0 {
		p.Prosef("The change cannot be saved on %s, where there is no config file.", phrase.List(nodes))
	}
}

// NodeOutcome says whether a node applied a change, and whether it saved it.
type NodeOutcome struct {
	Node
	Outcome settings.Outcome `json:"outcome"`
	Error   string           `json:"error,omitempty"`
}

// NodeOutcomes are the outcomes of one change.
type NodeOutcomes []NodeOutcome

func outcomesOf(changes []settings.Change) NodeOutcomes {
	return mapped(changes, func(c settings.Change) NodeOutcome { return NodeOutcome{NodeOf(c.Node), c.Outcome, CauseOf(c.Err)} })
}

func (o NodeOutcomes) with(outcome settings.Outcome) NodeOutcomes {
	return slices.DeleteFunc(slices.Clone(o), func(n NodeOutcome) bool { return n.Outcome != outcome })
}

// renderErrors adds a line for each node that has the outcome because of an error.
func (o NodeOutcomes) renderErrors(p *console.Page, outcome settings.Outcome, label string) {
	for _, node := range o.with(outcome) {
		if node.Error != "" {
			p.Labelled(console.Bad, node.String()+": ", label+": "+node.Error)
		}
	}
}

// ConfigResult is what became of a change of settings.
type ConfigResult struct {
	Applied  bool           `json:"applied"`
	Settings []SettingInUse `json:"settings"`
	Nodes    NodeOutcomes   `json:"nodes"`
}

// SettingInUse is a value as it was read back.
type SettingInUse struct {
	Name  string       `json:"name"`
	Value SettingValue `json:"value"`
}

// ConfigResultOf returns the view of a result.
func ConfigResultOf(result settings.Result) ConfigResult {
	return ConfigResult{
		Applied: result.Values != nil,
		Settings: mapped(result.Values, func(pair settings.Pair) SettingInUse {
			return SettingInUse{pair.Name, settingValueOf(pair.Name, pair.Value)}
		}),
		Nodes: outcomesOf(result.Changes),
	}
}

// Render implements [console.View].
func (c ConfigResult) Render(p *console.Page) {
	c.Nodes.renderErrors(p, settings.NotRestored, "old values not put back")
	c.Nodes.renderErrors(p, settings.NotSaved, "set, but not saved")
	if restored := c.Nodes.with(settings.Restored); len(restored) > 0 {
		p.Prosef("Put the old values back on %s.", phrase.List(restored))
	}
	for _, setting := range c.Settings {
		p.Prosef("%s is %s on %s, and saved on %d.", setting.Name, showValue(setting.Value), phrase.Count(len(c.Nodes), "node"), len(c.Nodes.with(settings.Saved)))
	}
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
	Nodes        NodeOutcomes `json:"nodes"`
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
