package view

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/inspect"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// CallPlan is a command and the nodes that are to run it.
type CallPlan struct {
	Command []string `json:"command"`
	Nodes   []Node   `json:"nodes"`
}

// Render implements [console.View].
func (c CallPlan) Render(p *console.Page) {
	words := mapped(c.Command, func(word string) string { return binary(word).word() })
	p.Prosef("Run %s on %s: %s.", strings.Join(words, " "), phrase.Count(len(c.Nodes), "node"), phrase.List(c.Nodes))
}

// Call is the result of running a command on many nodes.
type Call struct {
	Command []string    `json:"command"`
	Replies []callReply `json:"replies"`
}

type callReply struct {
	Node  Node       `json:"node"`
	Role  string     `json:"role"`
	Reply replyValue `json:"reply"`
	Error string     `json:"error,omitempty"`
}

// NewCall returns the view of the answers to a command.
func NewCall(command []string, answers []inspect.Answer) Call {
	return Call{command, mapped(answers, func(answer inspect.Answer) callReply {
		reply := callReply{Node: nodeOf(answer.Node), Role: "master", Error: CauseOf(answer.Err)}
		if answer.Node.IsReplica() {
			reply.Role = "replica"
		}
		if answer.Err == nil {
			reply.Reply = replyValue{answer.Reply}
		}
		return reply
	})}
}

// CauseOf returns an error's text without the node's name, for a line that has it already.
func CauseOf(err error) string {
	if failure, ok := errors.AsType[*cluster.CommandError](err); ok {
		err = failure.Err
	}
	if err == nil {
		return ""
	}
	return err.Error()
}

// Render implements [console.View]. A pipe gets every node's reply, for grep.
func (c Call) Render(p *console.Page) {
	if p.Terminal && !p.Verbose {
		c.renderGroups(p)
		return
	}
	for _, reply := range c.Replies {
		reply.render(p, reply.Node.String())
	}
}

func (r callReply) render(p *console.Page, label string) {
	p.Write(console.Strong, label+":")
	switch lines := r.Reply.Lines("(nil)", "(empty)", "  "); {
	case r.Error != "":
		p.Styledf(console.Bad, " error: %s", r.Error)
	case len(lines) == 1:
		p.Linef(" %s", lines[0])
	default:
		p.Break()
		for _, line := range lines {
			p.Linef("  %s", line)
		}
	}
}

// replyValue keeps the shape of a reply: a string, a number, a null or an array.
type replyValue struct{ cluster.Reply }

// Lines gives each element of an array a line, and indents nested arrays.
func (v replyValue) Lines(null, empty, indent string) []string {
	switch {
	case v.Err != nil:
		return []string{v.Err.Error()}
	case v.IsNil():
		return []string{null}
	case !v.IsArray():
		return strings.Split(strings.TrimSuffix(strings.ReplaceAll(v.Text(), "\r\n", "\n"), "\n"), "\n")
	}
	var lines []string
	for _, item := range v.Items() {
		for i, line := range (replyValue{item}).Lines(null, empty, indent) {
			if item.IsArray() && i > 0 {
				line = indent + line
			}
			lines = append(lines, line)
		}
	}
	if lines == nil {
		return []string{empty}
	}
	return lines
}

func (v replyValue) MarshalJSON() ([]byte, error) {
	switch {
	case v.Err != nil:
		return json.Marshal(map[string]string{"error": v.Err.Error()})
	case v.IsNil():
		return []byte("null"), nil
	case v.IsInt():
		return json.Marshal(v.Int())
	case !v.IsArray():
		return json.Marshal(binary(v.Text()))
	}
	return json.Marshal(mapped(v.Items(), func(item cluster.Reply) replyValue { return replyValue{item} }))
}

// outcome is equal for equal answers. It has the reply as JSON, in which 1 and "1" differ, as do a null and "(nil)".
func (r callReply) outcome() [2]string {
	text, _ := r.Reply.MarshalJSON() // every reply has a JSON form
	return [2]string{string(text), r.Error}
}

// renderGroups shows each answer once, under its nodes' addresses or the name of their role or large majority.
func (c Call) renderGroups(p *console.Page) {
	const mostListed = 6
	var majority []callReply
	for _, group := range list.GroupBy(c.Replies, callReply.outcome) {
		switch name, whole := c.nameOfWhole(group); {
		case whole:
			group[0].render(p, name)
		case len(group) > max(mostListed, len(c.Replies)/2):
			majority = group
		default:
			lines := addressLines(group, p.Width)
			for _, line := range lines[:len(lines)-1] {
				p.Styledf(console.Strong, "%s,", line)
			}
			group[0].render(p, lines[len(lines)-1])
		}
	}
	if majority != nil {
		majority[0].render(p, "the other "+phrase.Count(len(majority), "node"))
	}
}

// nameOfWhole names a group that has every called node of one role, or every called node.
func (c Call) nameOfWhole(group []callReply) (name string, whole bool) {
	sameRole := func(r callReply) bool { return r.Role == group[0].Role }
	switch {
	case len(group) == 1:
		return "", false
	case !list.Every(group, sameRole):
		return "all " + phrase.Count(len(group), "node"), len(group) == len(c.Replies)
	}
	return "all " + phrase.Count(len(group), group[0].Role), len(group) == len(list.Filter(c.Replies, sameRole))
}

func addressLines(group []callReply, width int) []string {
	lines := []string{group[0].Node.String()}
	for _, reply := range group[1:] {
		last, name := &lines[len(lines)-1], reply.Node.String()
		if len(*last+", "+name) < width {
			*last += ", " + name
		} else {
			lines = append(lines, name)
		}
	}
	return lines
}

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
		return slowlogEntry{nodeOf(e.Node), e.ID, e.Time.UTC(), e.Duration.Microseconds(), e.Client, e.ClientName, command}
	})
	for _, log := range logs {
		switch {
		case log.Err != nil:
			view.Failed = append(view.Failed, failedNode{nodeOf(log.Node), CauseOf(log.Err)})
		case len(log.Entries) == 0:
			view.Empty = append(view.Empty, slowlogEmpty{nodeOf(log.Node), log.Threshold})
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
