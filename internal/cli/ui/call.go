package ui

import (
	"encoding/json"
	"errors"
	"strings"

	"github.com/rcm-cli/rcm/internal/inspect"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// CallPlan is a command and the nodes that are to run it.
type CallPlan struct {
	Command []string `json:"command"`
	Nodes   []Node   `json:"nodes"`
}

// Render implements [View].
func (c CallPlan) Render(p *Page) {
	words := mapped(c.Command, func(word string) string { return Binary(word).word() })
	p.Prosef("Run %s on %s: %s.", strings.Join(words, " "), phrase.Count(len(c.Nodes), "node"), phrase.List(c.Nodes))
}

// Call is the result of running a command on many nodes.
type Call struct {
	Command []string    `json:"command"`
	Replies []CallReply `json:"replies"`
}

// CallReply is one node's answer.
type CallReply struct {
	Node  Node       `json:"node"`
	Role  string     `json:"role"`
	Reply replyValue `json:"reply"`
	Error string     `json:"error,omitempty"`
}

// NewCall returns the view of the answers to a command.
func NewCall(command []string, answers []inspect.Answer) Call {
	call := Call{Command: command, Replies: []CallReply{}}
	for _, answer := range answers {
		reply := CallReply{Node: NodeOf(answer.Node), Role: "master", Error: causeOf(answer.Err)}
		if answer.Node.IsReplica() {
			reply.Role = "replica"
		}
		if answer.Err == nil {
			reply.Reply = replyValue{answer.Reply}
		}
		call.Replies = append(call.Replies, reply)
	}
	return call
}

// causeOf returns an error's text without the node's name, for a line that has it already.
func causeOf(err error) string {
	if failure, ok := errors.AsType[*cluster.CommandError](err); ok {
		err = failure.Err
	}
	if err == nil {
		return ""
	}
	return err.Error()
}

// Render implements [View]. A pipe gets every node's reply, for grep.
func (c Call) Render(p *Page) {
	if p.wraps && !p.Verbose {
		c.renderGroups(p)
		return
	}
	for _, reply := range c.Replies {
		reply.render(p, reply.Node.String())
	}
}

func (r CallReply) render(p *Page, label string) {
	p.Write(Strong, label+":")
	switch lines := r.Reply.lines("(nil)", "(empty)", "  "); {
	case r.Error != "":
		p.Styledf(Bad, " error: %s", r.Error)
	case len(lines) == 1:
		p.Linef(" %s", lines[0])
	default:
		p.Linef("\n  %s", strings.Join(lines, "\n  "))
	}
}

// RenderClassic implements [ClassicView].
func (c Call) RenderClassic(p *Page) {
	p.Styledf(Strong, ">>> Calling %s", strings.Join(c.Command, " "))
	for _, reply := range c.Replies {
		text := strings.Join(reply.Reply.lines("", "", ""), "\n")
		if reply.Error != "" {
			text = reply.Error + "\n"
		}
		p.Linef("%s: %s", classicName(reply.Node.Address), text)
	}
}

// replyValue keeps the shape of a reply: a string, a number, a null or an array.
type replyValue struct{ cluster.Reply }

// lines gives each element of an array a line, and indents nested arrays.
func (v replyValue) lines(null, empty, indent string) []string {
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
		for i, line := range (replyValue{item}).lines(null, empty, indent) {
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

// MarshalJSON implements [json.Marshaler].
func (v replyValue) MarshalJSON() ([]byte, error) {
	switch {
	case v.Err != nil:
		return json.Marshal(map[string]string{"error": v.Err.Error()})
	case v.IsNil():
		return []byte("null"), nil
	case v.IsInt():
		return json.Marshal(v.Int())
	case !v.IsArray():
		return json.Marshal(Binary(v.Text()))
	}
	return json.Marshal(mapped(v.Items(), func(item cluster.Reply) replyValue { return replyValue{item} }))
}
