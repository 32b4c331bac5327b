package e2e

import (
	"strings"
	"testing"

	"github.com/creack/pty"
	"golang.org/x/term"

	"github.com/rcm-cli/rcm/internal/testbed"
)

type topResult struct {
	Nodes []struct {
		Address, State string
		Load           topLoad
	}
	Total topLoad
}

type topLoad struct {
	Operations *float64 `json:"ops_per_second"`
	MaxMemory  int      `json:"maxmemory_bytes"`
}

func TestTopFollowsTheClusterAtATerminal(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Replicas: 1, Spare: 1})
	first, frozen, spare := c.Masters[0], c.Replicas[1], c.Spare[0]
	first.Must("CONFIG", "SET", "maxmemory", "1gb")

	screen := atTerminal(t, "top", c.Addr(), "--interval", "100ms", "--connect-timeout", "1h").expect("2 masters and 2 replicas").expect("/1.0G")
	rcm(t, "add-node", spare.Addr(), c.Addr()).ok()
	screen.expect("3 masters").expect(spare.Addr())
	rcm(t, "del-node", c.Addr(), spare.Addr()).ok()
	screen.expect("2 masters")
	frozen.Freeze()
	screen.expect("no answer").expect("total (3 of 4)")
	first.Must("CLUSTER", "SETSLOT", 7, "MIGRATING", string(c.Masters[1].ID))
	screen.expect("slot 7 from " + first.Addr() + " to " + c.Masters[1].Addr())

	sample := decode[ignored, topResult](rcm(t, "top", frozen.Addr()+","+c.Addr(), "--interval", "100ms", "--connect-timeout", "1h", "--json").ok()).Result
	for i, node := range sample.Nodes {
		if down := node.Address == frozen.Addr(); down != (node.State == "no-answer") || down != (node.Load.Operations == nil) || !down && *node.Load.Operations <= 0 {
			t.Errorf("got %+v", node)
		}
		if node.Address == first.Addr() && (node.Load.MaxMemory != 1<<30 || sample.Nodes[i+1].Address != c.Replicas[0].Addr()) {
			t.Errorf("want the limit of %s, and then its replica, in %+v", first, sample.Nodes)
		}
	}
	if len(sample.Nodes) != 4 || sample.Total.Operations == nil || sample.Total.MaxMemory != 0 {
		t.Errorf("got %+v", sample)
	}

	testbed.Must(t, pty.Setsize(screen.keyboard, &pty.Winsize{Rows: 5, Cols: 60}))
	screen.expect("1-2 of 4").press(keyDown + keyDown).expect("3-4 of 4").press("q").wait().ok()

	screen = atTerminal(t, "top", c.Addr()).expect("total")
	raw, err := term.GetState(int(screen.keyboard.Fd()))
	testbed.Must(t, err)
	screen.press(keyCtrlC).wait().exits(130).omits("rcm:")
	if left, err := term.GetState(int(screen.keyboard.Fd())); err != nil || *left == *raw || !strings.HasSuffix(screen.screen, "\x1b[?25h\x1b[?1049l") {
		t.Errorf("the terminal was not restored (%v): %q", err, screen.screen)
	}
}
