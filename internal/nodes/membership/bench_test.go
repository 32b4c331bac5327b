package membership

import (
	"fmt"
	"testing"
	"time"

	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// sketched returns a snapshot in which every replica is in sync.
func sketched(sketch testbed.Sketch) *cluster.Snapshot {
	s := sketch.Snapshot()
	for _, node := range s.Nodes {
		node.Info = cluster.Info{"master_link_status": "up", "run_id": string(node.ID)}
	}
	return s
}

// Each shard starts on one host, and the hosts are in three zones.
func BenchmarkPlan1000Nodes(b *testing.B) {
	sketch, zones := testbed.NewSketch(333, 2), placement.Zones{}
	blanks := blankCandidates(len(sketch))
	for i := range sketch {
		host := i % 333 % 100
		sketch[i].Address = cluster.Address{Host: fmt.Sprint("10.0.0.", 1+host), Port: 7000 + i}
		blanks[i].Node.Address = sketch[i].Address
		zones[sketch[i].ID], zones[blanks[i].Node.ID] = fmt.Sprint(host%3), fmt.Sprint(host%3)
	}
	s := sketched(sketch)
	run := func(name string, plan func() error) {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				testbed.Must(b, plan())
			}
		})
	}
	run("create", func() error {
		_, err := PlanCreate(blanks, CreateOptions{Replicas: 2, Zones: zones})
		return err
	})
	run("add-node", func() error {
		_, err := PlanAdd(JoinState{Candidate: blanks[0], Cluster: s}, AddOptions{Replica: true, Zones: zones})
		return err
	})
	run("del-node", func() error {
		_, err := PlanRemove(s, s.Entry.ID, RemoveOptions{Drained: true, Zones: zones}, nil)
		return err
	})
	run("spread", func() error {
		_, err := PlanSpread(s, zones, nil, false)
		return err
	})
}

// The first round of a create is the one with the most gaps: nobody knows anybody.
func BenchmarkSettleRound1000Nodes(b *testing.B) {
	var readings []*reading
	for _, c := range blankCandidates(1000) {
		r := &reading{role: role{node: c.Node, joining: true}}
		r.take(c.Node.View)
		readings = append(readings, r)
	}
	b.ReportAllocs()
	for b.Loop() {
		meetScheduler{}.choose(goal{}.gaps(readings), time.Now())
	}
}
