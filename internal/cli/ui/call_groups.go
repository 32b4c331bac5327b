package ui

import (
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/support/phrase"
)

// replyGroup is the answers of the nodes that said the same.
type replyGroup []CallReply

// groups keeps the order in which the answers first appear. It compares replies as JSON,
// in which 1 and "1" differ, as do a null and "(nil)".
func (c Call) groups() []replyGroup {
	type answer struct{ reply, err string }
	var groups []replyGroup
	index := map[answer]int{}
	for _, reply := range c.Replies {
		text, _ := reply.Reply.MarshalJSON() // every reply has a JSON form
		key := answer{string(text), reply.Error}
		if _, seen := index[key]; !seen {
			index[key], groups = len(groups), append(groups, nil)
		}
		groups[index[key]] = append(groups[index[key]], reply)
	}
	return groups
}

// renderGroups shows each different answer once. It lists the nodes of every group, except
// that of a whole role and of a large majority.
func (c Call) renderGroups(p *Page) {
	const mostListed = 6
	var majority replyGroup
	for _, group := range c.groups() {
		switch name, whole := c.nameOfWhole(group); {
		case whole:
			group[0].render(p, name)
		case len(group) > max(mostListed, len(c.Replies)/2):
			majority = group
		default:
			group[0].render(p, group.list(p.Width))
		}
	}
	if majority != nil {
		majority[0].render(p, "the other "+phrase.Count(len(majority), "node"))
	}
}

// nameOfWhole names a group that has every called node of one role, or every called node.
func (c Call) nameOfWhole(group replyGroup) (name string, whole bool) {
	otherRole := func(r CallReply) bool { return r.Role != group[0].Role }
	switch {
	case len(group) == 1:
		return "", false
	case slices.ContainsFunc(group, otherRole):
		return "all " + phrase.Count(len(group), "node"), len(group) == len(c.Replies)
	}
	return "all " + phrase.Count(len(group), group[0].Role), len(group) == len(slices.DeleteFunc(slices.Clone(c.Replies), otherRole))
}

// list returns the addresses, on as many lines as the width needs.
func (g replyGroup) list(width int) string {
	lines := []string{g[0].Node.String()}
	for _, reply := range g[1:] {
		last, name := &lines[len(lines)-1], reply.Node.String()
		if len(*last+", "+name) < width {
			*last += ", " + name
		} else {
			lines = append(lines, name)
		}
	}
	return strings.Join(lines, ",\n")
}
