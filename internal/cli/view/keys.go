package view

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/inspect/keyscan"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/server/keyname"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

type patterns struct {
	Match   []binary `json:"match"`
	Exclude []binary `json:"exclude"`
}

func patternsOf(p keyname.Patterns) patterns {
	toBinary := func(pattern string) binary { return binary(pattern) }
	return patterns{mapped(p.Match, toBinary), mapped(p.Exclude, toBinary)}
}

// String is a clause about a key, such as `matches "a*" and does not match "ab*"`, or empty.
func (p patterns) String() string {
	var clauses []string
	add := func(verb string, patterns []binary) {
		if len(patterns) > 0 {
			clauses = append(clauses, verb+strings.Join(mapped(patterns, func(b binary) string { return phrase.Quote(string(b)) }), " or "))
		}
	}
	add("matches ", p.Match)
	add("does not match ", p.Exclude)
	return strings.Join(clauses, " and ")
}

// rankedKeys is the biggest or the hottest keys. A list of [listedKey] has the same JSON.
type rankedKeys struct {
	Keys []foundKey `json:"keys"`
	Coverage

	rankings []keyscan.Ranking
	capture  time.Duration
}

// foundKey is a key and its place. A ranked one also has its type, and one figure.
type foundKey struct {
	Key       binary       `json:"key"`
	Database  int          `json:"database"`
	Slot      cluster.Slot `json:"slot"`
	Node      Node         `json:"node"`
	Type      string       `json:"type,omitempty"`
	Bytes     int64        `json:"bytes,omitempty"`
	CPU       int64        `json:"cpu_microseconds,omitempty"`
	Frequency int64        `json:"frequency,omitempty"`
}

type listedKey struct {
	foundKey
	oneDatabase bool // the user chose it, so lines need not name it
}

// ListedKeys returns the items for keys.
func ListedKeys(keys []keyscan.Key, oneDatabase bool) []console.Item {
	return mapped(keys, func(key keyscan.Key) console.Item { return listedKey{foundKeyOf(key), oneDatabase} })
}

func (k listedKey) Line(terminal bool) string {
	if k.oneDatabase {
		k.Database = 0
	}
	return keyLine(k.Key, k.Database, terminal)
}

// keyLine can be parsed: a tab follows only a database's name, and only a quoted key starts with a
// quote. For a script, a key is quoted only if its line could not otherwise be read back exactly.
func keyLine(key binary, database int, terminal bool) string {
	name := string(key)
	if terminal || name == "" || name[0] == '"' || name != strings.TrimSpace(name) || name != phrase.Escape(name) {
		name = key.word()
	}
	if database != 0 {
		return "db" + strconv.Itoa(database) + "\t" + name
	}
	return name
}

// Coverage says whether keys may have been missed.
type Coverage struct {
	Complete bool            `json:"complete"`
	Gaps     cluster.SlotSet `json:"incomplete_slots"`
}

// CoverageOf returns the end of a list of keys. A scan that has not finished may have missed any slot.
func CoverageOf(gaps keyscan.Gaps, finished bool) Coverage {
	if !finished {
		return Coverage{Gaps: cluster.AllSlots()}
	}
	return Coverage{len(gaps) == 0, gaps.Slots()}
}

func foundKeyOf(key keyscan.Key) foundKey {
	return foundKey{Key: binary(key.Name), Database: key.Database, Slot: cluster.KeySlot(key.Name), Node: nodeOf(key.Master)}
}

// NewKeys returns the view of rankings. capture is how long those by CPU time were measured.
func NewKeys(rankings []keyscan.Ranking, gaps keyscan.Gaps, capture time.Duration) View {
	view := rankedKeys{Keys: []foundKey{}, Coverage: CoverageOf(gaps, true), rankings: rankings, capture: capture}
	for _, ranking := range rankings {
		for _, ranked := range ranking.Keys {
			key := foundKeyOf(ranked.Key)
			switch key.Type = ranked.Type; ranking.Measure {
			case keyscan.Memory:
				key.Bytes = ranked.Figure
			case keyscan.CPU:
				key.CPU = ranked.Figure
			case keyscan.Frequency:
				key.Frequency = ranked.Figure
			}
			view.Keys = append(view.Keys, key)
		}
	}
	return view
}

func (k rankedKeys) Render(p *console.Page) {
	if len(k.Keys) == 0 && !k.Complete { // the error says why
		return
	}
	for i, ranking := range k.rankings {
		if i > 0 {
			p.Break()
		}
		k.renderRanking(p, ranking)
	}
}

func (k rankedKeys) renderRanking(p *console.Page, ranking keyscan.Ranking) {
	title, figure, none := "MEMORY", phrase.Bytes, "No key was found."
	switch masters := phrase.List(ranking.Masters); ranking.Measure {
	case keyscan.Memory:
	case keyscan.CPU:
		title, figure, none = "CPU", microseconds, "No matching key took any."
		p.Prosef("By CPU time during %v, on %s:", k.capture, masters)
	case keyscan.Frequency:
		title, figure, none = "FREQUENCY", func(n int64) string { return strconv.FormatInt(n, 10) }, "No matching key has been used lately."
		p.Prosef("By LFU counter, which is logarithmic and ends at 255, on %s:", masters)
	}
	if len(ranking.Keys) == 0 {
		p.Prosef("%s", none)
		return
	}
	columns := []console.Column{{Title: title, Right: true}, {Title: "TYPE"}, {Title: "SLOT", Right: true}, {Title: "NODE"}}
	severalDatabases := slices.ContainsFunc(ranking.Keys, func(key keyscan.Ranked) bool { return key.Database != 0 })
	if severalDatabases {
		columns = append(columns, console.Column{Title: "DB", Right: true})
	}
	p.Table(append(columns, console.Column{Title: "KEY"}), mapped(ranking.Keys, func(key keyscan.Ranked) []string {
		row := []string{figure(key.Figure), key.Type, strconv.Itoa(int(cluster.KeySlot(key.Name))), key.Master.String()}
		if severalDatabases {
			row = append(row, strconv.Itoa(key.Database))
		}
		return append(row, binary(key.Name).word())
	}))
}

// DeletionPlan is the view of an [ops.Deletion].
type DeletionPlan struct {
	Patterns patterns   `json:"patterns"`
	Keys     int64      `json:"keys"`
	Bytes    int64      `json:"bytes"`
	Examples []foundKey `json:"examples"`

	scope string
}

// DeletionPlanOf takes the node, if any, to whose shard the user has limited the deletion.
func DeletionPlanOf(d *ops.Deletion, node string) DeletionPlan {
	view := DeletionPlan{Patterns: patternsOf(d.Filter.Patterns), Keys: d.Keys, Bytes: d.Bytes, Examples: mapped(d.Examples, foundKeyOf)}
	if d.Filter.Type != "" {
		view.scope += " of type " + d.Filter.Type
	}
	if d.Filter.Database != nil {
		view.scope += fmt.Sprint(" in database ", *d.Filter.Database)
	}
	if node != "" {
		view.scope += " in the shard of " + node
	}
	return view
}

// Render implements [console.View].
func (d DeletionPlan) Render(p *console.Page) {
	if d.Keys == 0 {
		p.Prosef("There is no key%s that %s.", d.scope, d.Patterns)
		return
	}
	p.Prosef("Delete every key%s that %s. That is now %s, with about %s:", d.scope, d.Patterns, phrase.Count(d.Keys, "key"), phrase.Bytes(d.Bytes))
	for _, key := range d.Examples {
		p.Linef("  %s", p.Shortened(keyLine(key.Key, key.Database, true), p.Width-2))
	}
	if more := d.Keys - int64(len(d.Examples)); more > 0 {
		p.Linef("  and %s more", humanize.Comma(more))
	}
}

// DeletionResult says how many keys have gone.
type DeletionResult struct {
	Deleted int64   `json:"deleted"`
	Seconds float64 `json:"seconds"`
	Coverage
}

// DeletionResultOf returns the view of a deletion, which may not have finished.
func DeletionResultOf(deleted int64, gaps keyscan.Gaps, finished bool, took time.Duration) DeletionResult {
	return DeletionResult{deleted, took.Round(time.Millisecond).Seconds(), CoverageOf(gaps, finished)}
}

// Render implements [console.View].
func (d DeletionResult) Render(p *console.Page) {
	p.Prosef("Deleted %s in %.1f s.", phrase.Count(d.Deleted, "key"), d.Seconds)
}

type locations struct {
	Keys []location `json:"keys"`

	snapshot *cluster.Snapshot
}

type location struct {
	Key         binary       `json:"key"`
	Slot        cluster.Slot `json:"slot"`
	HashTag     binary       `json:"hash_tag"` // empty if it has none
	Master      *Node        `json:"master"`   // nil if the slot has no owner
	Replicas    []Node       `json:"replicas"`
	MigratingTo *Node        `json:"migrating_to,omitempty"`
}

// NewLocations returns the view of where keys belong.
func NewLocations(s *cluster.Snapshot, keys []string) View {
	view := locations{snapshot: s}
	for _, key := range keys {
		tag, _ := cluster.HashTag(key)
		place := location{Key: binary(key), Slot: cluster.KeySlot(key), HashTag: binary(tag), Replicas: []Node{}}
		if owner := s.Owner(place.Slot); owner != nil {
			place.Master, place.Replicas = new(nodeOf(owner)), NodesOf(s.Replicas(owner.ID))
			if owner.Reachable() {
				place.MigratingTo = optionalNode(s.Node(owner.View.Migrating[place.Slot]))
			}
		}
		view.Keys = append(view.Keys, place)
	}
	return view
}

// Render gives each key a block and not a row, since keys can be long.
func (l locations) Render(p *console.Page) {
	field := func(name, value string) { p.Linef("  %-9s %s", name, value) }
	for _, key := range l.Keys {
		p.Styledf(console.Strong, "%s", key.Key.word())
		field("slot", strconv.Itoa(int(key.Slot)))
		if key.HashTag != "" {
			field("hash tag", key.HashTag.word())
		}
		if key.Master == nil {
			field("master", "none")
			continue
		}
		field("master", l.describe(*key.Master))
		for _, replica := range key.Replicas {
			field("replica", l.describe(replica))
		}
		if key.MigratingTo != nil {
			field("moving to", l.describe(*key.MigratingTo))
		}
	}
}

func (l locations) describe(node Node) string {
	text := node.String() + console.ColumnGap + node.ID.Short()
	if !l.snapshot.Node(node.ID).Reachable() {
		text += console.ColumnGap + "unreachable"
	}
	return text
}
