package view

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/inspect"
	"github.com/rcm-cli/rcm/internal/support/phrase"
)

// Slowlog is the slow commands of all nodes.
type Slowlog struct {
	Entries []slowlogEntry `json:"entries"` // newest first
	More    bool           `json:"more"`    // there are older ones
	Empty   []slowlogEmpty `json:"empty"`
	Failed  []failedNode   `json:"failed"`
}

type slowlogEntry struct {
	Node         Node      `json:"node"`
	ID           int64     `json:"id"`
	Time         time.Time `json:"time"`
	Microseconds int64     `json:"microseconds"`
	Client       string    `json:"client"`
	ClientName   string    `json:"client_name"`
	Command      []binary  `json:"command"`
}

// slowlogEmpty is a node without entries.
type slowlogEmpty struct {
	Node
	Threshold *int64 `json:"threshold_microseconds"` // negative if the log is off; nil if unknown
}

// NewSlowlog returns the view of the newest count entries.
func NewSlowlog(logs []inspect.Slowlog, count int) Slowlog {
	entries := inspect.MergeSlowlogs(logs)
	view := Slowlog{More: len(entries) > count, Empty: []slowlogEmpty{}, Failed: []failedNode{}}
	view.Entries = mapped(entries[:min(len(entries), count)], func(e inspect.SlowCommand) slowlogEntry {
		command := mapped(e.Command, func(word string) binary { return binary(word) })
		return slowlogEntry{NodeOf(e.Node), e.ID, e.Time.UTC(), e.Duration.Microseconds(), e.Client, e.ClientName, command}
	})
	for _, log := range logs {
		switch {
		case log.Err != nil:
			view.Failed = append(view.Failed, failedNode{NodeOf(log.Node), CauseOf(log.Err)})
		case log.Threshold != nil:
			view.Empty = append(view.Empty, slowlogEmpty{NodeOf(log.Node), new(log.Threshold.Microseconds())})
		case len(log.Entries) == 0:
			view.Empty = append(view.Empty, slowlogEmpty{Node: NodeOf(log.Node)})
		}
	}
	return view
}

// Render implements [console.View].
func (s Slowlog) Render(p *console.Page) {
	if len(s.Entries) > 0 {
		s.renderEntries(p)
	}
	byReason := map[string][]Node{}
	for _, node := range s.Empty {
		var reason string
		switch {
		case node.Threshold != nil && *node.Threshold < 0:
			reason = "The slow log is turned off on %s; see slowlog-log-slower-than and slowlog-max-len."
		case len(s.Entries) > 0:
			continue
		case node.Threshold == nil:
			reason = "The slow log is empty on %s. The threshold could not be read."
		default:
			reason = "The slow log is empty on %s. The threshold, slowlog-log-slower-than, is " + microseconds(*node.Threshold) + "."
		}
		byReason[reason] = append(byReason[reason], node.Node)
	}
	for _, reason := range slices.Sorted(maps.Keys(byReason)) {
		nodes := phrase.List(byReason[reason])
		if len(s.Entries) == 0 && len(s.Failed) == 0 && len(byReason) == 1 {
			nodes = "every node"
		}
		p.Prosef(reason, nodes)
	}
}

func (s Slowlog) renderEntries(p *console.Page) {
	const (
		leastRoom      = 30 // for the command, to share a line with the other columns
		argumentLength = 40 // so that one value does not hide the arguments after it
	)
	layout := s.timeLayout(p)
	columns := []console.Column{{Title: "TIME"}, {Title: "NODE"}, {Title: "DURATION", Right: true}, {Title: "CLIENT"}}
	rows := mapped(s.Entries, func(e slowlogEntry) []string {
		client := e.Client
		if e.ClientName != "" {
			client += " " + p.Shortened(binary(e.ClientName).word(), argumentLength/2)
		}
		return []string{e.Time.Local().Format(layout), e.Node.String(), microseconds(e.Microseconds), client}
	})
	command := func(i, room int) string {
		words := mapped(s.Entries[i].Command, func(word binary) string { return p.Shortened(word.word(), argumentLength) })
		return p.Shortened(strings.Join(words, " "), room)
	}

	lines := p.Lines(func(p *console.Page) { p.Table(columns, rows) })
	longest := slices.Max(mapped(lines[1:], func(line string) int { return len(line) - len("\n") }))
	if room := p.Width - longest - len(console.ColumnGap); !p.Terminal || room >= leastRoom && !p.Verbose {
		for i := range rows {
			rows[i] = append(rows[i], command(i, room))
		}
		p.Table(append(columns, console.Column{Title: "COMMAND"}), rows)
		return
	}
	p.Paste(lines[0])
	for i, line := range lines[1:] {
		p.Paste(line)
		p.Linef("  %s", command(i, p.Width-2))
	}
}

// timeLayout leaves out the time zone at a terminal, and also the date if all entries are from today.
func (s Slowlog) timeLayout(p *console.Page) string {
	today := time.Now().Format(time.DateOnly)
	switch {
	case !p.Terminal:
		return time.RFC3339
	case slices.ContainsFunc(s.Entries, func(e slowlogEntry) bool { return e.Time.Local().Format(time.DateOnly) != today }):
		return time.DateTime
	}
	return time.TimeOnly
}

// microseconds is [phrase.Duration] for times that can be well under a millisecond.
func microseconds(count int64) string {
	switch duration := time.Duration(count) * time.Microsecond; {
	case duration < time.Millisecond:
		return fmt.Sprintf("%.3f ms", float64(count)/1000)
	case duration < time.Second:
		return fmt.Sprintf("%.1f ms", float64(count)/1000)
	default:
		return phrase.Duration(duration)
	}
}
