package view

import (
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/inspect/top"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestTopKeepsEveryColumnWithin80(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		figure := rapid.Float64Range(0, 1e13)
		sample := top.Sample{Snapshot: testbed.NewSketch(1, 1).Snapshot(), Rates: map[cluster.NodeID]top.Rates{}}
		for _, node := range sample.Snapshot.Nodes {
			f := figure.Draw(t, "rate")
			node.Address = cluster.Address{Host: "192.168.100.100", Port: 6379}
			node.Info = cluster.Info{"used_memory": "1047527424", "maxmemory": "1073741824", "connected_clients": "99999"}
			sample.Rates[node.ID] = top.Rates{Commands: f, BytesIn: f, BytesOut: f, Hits: f, Evictions: f}
		}
		p := &console.Page{Width: 80, Terminal: true}
		if table := p.Lines(NewTop(sample, time.Second).(topView).renderTable); len(strings.Fields(table[0])) != 9 {
			t.Fatalf("a column is missing:\n%s", strings.Join(table, ""))
		}
	})
}
