package view

import (
	"encoding/json"
	"errors"
	"strings"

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
		reply := callReply{Node: NodeOf(answer.Node), Role: "master", Error: CauseOf(answer.Err)}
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

// renderGroups shows each different answer once, under the addresses of its nodes. A whole role or
// a large majority is named in place of its addresses.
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

// addressLines returns the addresses of a group, on as many lines as the width needs.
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
