package e2e

import (
	"fmt"
	"slices"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// movePlan and moveResult are the JSON of the commands that move slots.
type movePlan struct {
	Slots  int
	Keys   int64
	Method string
	Moves  []struct {
		From, To       struct{ ID cluster.NodeID }
		Slots          string
		Method, Reason string
		Unfinished     bool
	}
	BigSlots []struct {
		Slot    cluster.Slot
		Seconds float64 `json:"open_seconds"`
	} `json:"big_slots"`
	Masters []struct {
		ID     cluster.NodeID
		Before int `json:"slots_before"`
		After  int `json:"slots_after"`
	}
}

type moveResult struct {
	Slots      int
	Keys       int64
	Method     string
	OpenSlots  string `json:"open_slots"`
	LostSlots  string `json:"lost_slots"`
	RescueFile string `json:"rescue_file"`
}

// expectSlots checks, at once, that every running member shows a server's slots.
func expectSlots(t *testing.T, c *testbed.Cluster, owner *testbed.Server, want string) {
	t.Helper()
	for _, viewer := range c.Members() {
		if !viewer.Running() {
			continue
		}
		if got := viewer.View().Member(owner.ID).Slots.String(); got != want {
			t.Fatalf("%s sees %s with slots %q, want %q", viewer, owner, got, want)
		}
	}
}

// expectCounts checks the number of slots that each server has.
func expectCounts(t *testing.T, servers []*testbed.Server, want ...int) {
	t.Helper()
	got := make([]int, len(servers))
	for i, server := range servers {
		got[i] = server.Slots().Len()
	}
	if fmt.Sprint(got) != fmt.Sprint(want) {
		t.Fatalf("the servers have %v slots, want %v", got, want)
	}
}

// expectSound checks that redis-cli finds nothing wrong.
func expectSound(t *testing.T, entry *testbed.Server, login ...string) {
	t.Helper()
	redisCLI(t, slices.Concat(login, []string{"--cluster", "check", entry.Addr()})...).run().ok().omits("[WARNING]", "[ERR]")
}

// ownership describes who owns what, and what is open, by each master's own word.
func ownership(c *testbed.Cluster) string {
	text := ""
	for _, server := range c.Members() {
		text += fmt.Sprintln(server, server.Slots(), server.View().Open())
	}
	return text
}

// expectUnchanged runs commands that must leave every slot as it is.
func expectUnchanged(t *testing.T, c *testbed.Cluster, commands func()) {
	t.Helper()
	before := ownership(c)
	commands()
	if after := ownership(c); after != before {
		t.Fatalf("the slots changed from\n%sto\n%s", before, after)
	}
}
