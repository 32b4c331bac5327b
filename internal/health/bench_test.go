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
	halfDead := scattered.Views()[250:750]
	for name, s := range map[string]*cluster.Snapshot{
		"healthy":     sketch.Snapshot(),
		"scattered":   scattered.Snapshot(),
		"disagreeing": cluster.NewSnapshot(split[0], split[1:]...),
		"half dead":   cluster.NewSnapshot(halfDead[0], halfDead[1:]...),
	} {
		inform(s)
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				health.Check(s)
				health.Audit(s, nil, nil)
			}
		})
	}
}
