package view

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/inspect/keyscan"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Keys is the biggest or the hottest keys. A list of [ListedKey] has the same JSON.
type Keys struct {
	Keys []FoundKey `json:"keys"`
	Coverage

	rankings []keyscan.Ranking
	capture  time.Duration
}

// FoundKey is a key and its place. A ranked one also has its type, and one figure.
type FoundKey struct {
	Key       Binary       `json:"key"`
	Database  int          `json:"database"`
	Slot      cluster.Slot `json:"slot"`
	Node      Node         `json:"node"`
	Type      string       `json:"type,omitempty"`
	Bytes     int64        `json:"bytes,omitempty"`
	CPU       int64        `json:"cpu_microseconds,omitempty"`
	Frequency int64        `json:"frequency,omitempty"`
}

// ListedKey is an item of a list of keys.
type ListedKey struct {
	FoundKey
	oneDatabase bool // the user chose it, so lines need not name it
}

// ListedKeys returns the items for keys.
func ListedKeys(keys []keyscan.Key, oneDatabase bool) []console.Item {
	return mapped(keys, func(key keyscan.Key) console.Item { return ListedKey{foundKeyOf(key), oneDatabase} })
}

// Line has a tab only after a database, and begins with a quote only if the name is quoted. A
// script gets a name unquoted wherever reading the line gives it back exactly.
func (k ListedKey) Line(terminal bool) string {
	name := string(k.Key)
	if terminal || name == "" || name[0] == '"' || name != strings.TrimSpace(name) || name != phrase.Escape(name) {
		name = k.Key.word()
	}
	if k.Database != 0 && !k.oneDatabase {
		return "db" + strconv.Itoa(k.Database) + "\t" + name
	}
	return name
}

// Coverage says whether keys may have been missed.
type Coverage struct {
	Complete bool            `json:"complete"`
	Gaps     cluster.SlotSet `json:"incomplete_slots"`
}

// Render implements [console.View]. The command's error names the gaps.
func (Coverage) Render(*console.Page) {}

// CoverageOf is told whether the scan ran to its end.
func CoverageOf(gaps keyscan.Gaps, finished bool) Coverage {
	if !finished {
		return Coverage{Gaps: cluster.AllSlots()}
	}
	return Coverage{len(gaps) == 0, gaps.Slots()}
}

func foundKeyOf(key keyscan.Key) FoundKey {
	return FoundKey{Key: Binary(key.Name), Database: key.Database, Slot: cluster.KeySlot(key.Name), Node: NodeOf(key.Master)}
}

// NewKeys returns the view of rankings. capture is how long those by CPU time were measured.
func NewKeys(rankings []keyscan.Ranking, gaps keyscan.Gaps, capture time.Duration) Keys {
	view := Keys{Keys: []FoundKey{}, Coverage: CoverageOf(gaps, true), rankings: rankings, capture: capture}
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

// Render implements [console.View].
func (k Keys) Render(p *console.Page) {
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

func (k Keys) renderRanking(p *console.Page, ranking keyscan.Ranking) {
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
		return append(row, Binary(key.Name).word())
	}))
}

// Locations is where some keys belong.
type Locations struct {
	Keys []Location `json:"keys"`

	snapshot *cluster.Snapshot
}

// Location is where one key belongs.
type Location struct {
	Key         Binary       `json:"key"`
	Slot        cluster.Slot `json:"slot"`
	HashTag     Binary       `json:"hash_tag"` // empty if it has none
	Master      *Node        `json:"master"`   // nil if the slot has no owner
	Replicas    []Node       `json:"replicas"`
	MigratingTo *Node        `json:"migrating_to,omitempty"`
}

// NewLocations returns the view of where keys belong.
func NewLocations(s *cluster.Snapshot, keys []string) Locations {
	locations := Locations{snapshot: s}
	for _, key := range keys {
		tag, _ := cluster.HashTag(key)
		location := Location{Key: Binary(key), Slot: cluster.KeySlot(key), HashTag: Binary(tag), Replicas: []Node{}}
		if owner := s.Owner(location.Slot); owner != nil {
			location.Master, location.Replicas = new(NodeOf(owner)), NodesOf(s.Replicas(owner.ID))
			if owner.Reachable() && s.Node(owner.View.Migrating[location.Slot]) != nil {
				location.MigratingTo = new(NodeOf(s.Node(owner.View.Migrating[location.Slot])))
			}
		}
		locations.Keys = append(locations.Keys, location)
	}
	return locations
}

// Render implements [console.View]. Keys can be long, so each gets a block and not a row.
func (l Locations) Render(p *console.Page) {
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

func (l Locations) describe(node Node) string {
	text := node.String() + console.ColumnGap + node.ID.Short()
	if !l.snapshot.Node(node.ID).Reachable() {
		text += console.ColumnGap + "unreachable"
	}
	return text
}
