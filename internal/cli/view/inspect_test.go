package view

import (
	"testing"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestEqualAnswersAreShownOnce(t *testing.T) {
	// A letter is one node's answer, and a capital marks a master.
	for answers, want := range map[string]string{
		"A":          "h:1: error: a\n",
		"AAaa":       "all 4 nodes: error: a\n",
		"AAbc":       "all 2 masters: error: a\nh:3: error: b\nh:4: error: c\n",
		"ABab":       "h:1, h:3: error: a\nh:2, h:4: error: b\n",
		"AAAaab":     "h:1, h:2, h:3, h:4,\nh:5: error: a\nh:6: error: b\n",
		"AAABAaaaca": "h:4: error: b\nh:9: error: c\nthe other 8 nodes: error: a\n",
	} {
		var call Call
		for i, letter := range answers {
			reply := callReply{Node: Node{Address: cluster.Address{Host: "h", Port: i + 1}}, Role: "replica", Error: string(letter)}
			if letter < 'a' {
				reply.Role, reply.Error = "master", string(letter-'A'+'a')
			}
			call.Replies = append(call.Replies, reply)
		}
		page := &console.Page{Width: 20, Terminal: true}
		if call.Render(page); page.String() != want {
			t.Errorf("%s: got\n%swant\n%s", answers, page, want)
		}
	}
}
