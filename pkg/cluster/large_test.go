package cluster_test

import (
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestAskAllBoundsItsGoroutines(t *testing.T) {
	const bound = 256
	var running atomic.Int32
	var filled atomic.Bool
	seen := cluster.AskAll(make([]int, 10*bound), func(int) int32 {
		defer running.Add(-1)
		now := running.Add(1)
		if now == bound {
			filled.Store(true)
		}
		for runtime.Gosched(); !filled.Load(); {
			runtime.Gosched()
		}
		return now
	})
	if most := slices.Max(seen); most != bound {
		t.Errorf("%d ran at once, want %d", most, bound)
	}
}

// Each reply is copied as a connection would, so the bytes include the text.
func BenchmarkParse1000Views(b *testing.B) {
	sketch := testbed.NewSketch(500, 1)
	for name, sketch := range map[string]testbed.Sketch{"ranges": sketch, "scattered": sketch.Scattered()} {
		replies := make([]string, len(sketch))
		for i, member := range sketch {
			replies[i] = sketch.NodeList(member.ID)
		}
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				views := make([]*cluster.View, len(replies))
				for i, reply := range replies {
					var err error
					views[i], err = cluster.ParseView(strings.Clone(reply))
					testbed.Must(b, err)
				}
				cluster.NewSnapshot(views[0], views[1:]...)
			}
		})
	}
}
