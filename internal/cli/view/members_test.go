package view

import (
	"fmt"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestPlansForNodesFitATerminal(t *testing.T) {
	for _, size := range []int{6, 100} {
		// Every master is on the first of five hosts, with the longest IPv4 addresses.
		sketch, zones := testbed.NewSketch(size/2, 1), placement.Zones{}
		for i := range sketch {
			host := 0
			if sketch[i].IsReplica() {
				host = 1 + i%4
			}
			sketch[i].Address = cluster.Address{Host: fmt.Sprint("192.168.100.", 100+host), Port: 30000 + i}
			zones[sketch[i].ID] = fmt.Sprint("ap-southeast-", host, "a")
		}
		s := sketch.Scattered().Snapshot()
		var candidates []membership.Candidate
		for _, node := range s.Nodes {
			node.Info = cluster.Info{"master_link_status": "up"}
			candidates = append(candidates, membership.Candidate{Given: node.Address, Node: node})
		}

		create, err := membership.PlanCreate(candidates, membership.CreateOptions{Replicas: 1, Zones: zones})
		testbed.Must(t, err)
		spread, err := membership.PlanSpread(s, zones, nil, false)
		testbed.Must(t, err)
		remove, err := membership.PlanRemove(s, s.Entry.ID, membership.RemoveOptions{Drained: true}, nil)
		testbed.Must(t, err)
		failover, err := membership.PlanFailover(s, s.Entry, gate.Promotion{Mode: gate.Graceful}, nil)
		testbed.Must(t, err)

		for _, view := range []console.View{CreatePlanOf(create, zones), SpreadPlanOf(spread, s, zones), RemovePlanOf(&ops.Remove{RemovePlan: remove}), FailoverOf(failover)} {
			page := &console.Page{Width: 80, Terminal: true}
			view.Render(page)
			if !strings.Contains(page.String(), "192.168.100.100") {
				t.Errorf("%d nodes: %T names no node:\n%s", size, view, page)
			}
			for line := range strings.SplitSeq(page.String(), "\n") {
				if len(line) > page.Width {
					t.Fatalf("%d nodes: %T has a line of %d columns:\n%s", size, view, len(line), line)
				}
			}
		}
	}
}
