package ui

import (
	"slices"
	"strconv"
	"time"

	"github.com/rcm-cli/rcm/internal/inspect/keyscan"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Keys is the biggest or the hottest keys. [KeyStream] prints the same JSON.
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

// Coverage says whether keys may have been missed.
type Coverage struct {
	Complete bool            `json:"complete"`
	Gaps     cluster.SlotSet `json:"incomplete_slots"`
}

func coverageOf(gaps keyscan.Gaps, finished bool) Coverage {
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
	view := Keys{Keys: []FoundKey{}, Coverage: coverageOf(gaps, true), rankings: rankings, capture: capture}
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

// Render implements [View].
func (k Keys) Render(p *Page) {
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

func (k Keys) renderRanking(p *Page, ranking keyscan.Ranking) {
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
	columns := []Column{{Title: title, Right: true}, {Title: "TYPE"}, {Title: "SLOT", Right: true}, {Title: "NODE"}}
	severalDatabases := slices.ContainsFunc(ranking.Keys, func(key keyscan.Ranked) bool { return key.Database != 0 })
	if severalDatabases {
		columns = append(columns, Column{Title: "DB", Right: true})
	}
	p.Table(append(columns, Column{Title: "KEY"}), mapped(ranking.Keys, func(key keyscan.Ranked) []string {
		row := []string{figure(key.Figure), key.Type, strconv.Itoa(int(cluster.KeySlot(key.Name))), key.Master.String()}
		if severalDatabases {
			row = append(row, strconv.Itoa(key.Database))
		}
		return append(row, Binary(key.Name).word())
	}))
}
