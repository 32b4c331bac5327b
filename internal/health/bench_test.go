package health_test

import (
	"testing"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func BenchmarkCheck1000Nodes(b *testing.B) {
	sketch := testbed.NewSketch(500, 1)
	scattered := sketch.Scattered()
	split := scattered.Views()
	copy(split[500:], sketch.Views()[500:])
	// While slots move, no two nodes are asked at the same moment.
	moving := scattered.Views()
	for i, view := range moving {
		without(&view.Members[i%500], cluster.Slot(i))
	}
	halfDead := scattered.Views()[250:750]
	for name, s := range map[string]*cluster.Snapshot{
		"healthy":     sketch.Snapshot(),
		"scattered":   scattered.Snapshot(),
		"disagreeing": cluster.NewSnapshot(split[0], split[1:]...),
		"all differ":  cluster.NewSnapshot(moving[0], moving[1:]...),
		"half dead":   cluster.NewSnapshot(halfDead[0], halfDead[1:]...),
	} {
		inform(s)
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				health.Check(s)
				health.Audit(s, nil, health.Layout{})
			}
		})
	}
}
