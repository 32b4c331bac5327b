//go:build bench

package bench

import (
	"strconv"
	"testing"
	"time"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// move spreads the slots of some masters evenly over another number of them or,
// if slots is set, gives that many to the last.
type move struct {
	data      dataset
	from, to  int
	slots     int
	lowest    bool // those are the first master's lowest
	durable   bool // each master has a replica, and each node an AOF
	traffic   traffic
	roundTrip time.Duration
}

func (m move) prepare(t *testing.T, s *stage) trial {
	sh := shape{masters: m.from, empty: max(0, m.to-m.from), data: m.data, proxied: m.roundTrip > 0}
	if m.durable {
		sh.replicas = sh.masters + sh.empty
	}
	all := s.startCluster(t, sh)
	nodes := all[:sh.masters+sh.empty]
	for _, drained := range nodes[m.to:] {
		// Or it becomes a replica with its last slot, and redis-cli 7.0 fails.
		drained.Must("CONFIG", "SET", "cluster-allow-replica-migration", "no")
	}
	return func(t *testing.T, with tool) sample {
		defer all.stop()
		testbed.Settle(t, all...)
		all.awaitLinks(t)
		if m.durable {
			all.startAOF(t)
		}
		nodes.delay(m.roundTrip)
		app := m.traffic.start(t, nodes, m.data)
		before := all.cpuPerCore(t)
		result := with.run(t, m.arguments(nodes, with)...)
		result.floor = all.cpuPerCore(t) - before
		seen, wrote := app.stop(t)
		result.clientFigures = seen

		testbed.Settle(t, all...)
		m.expectLayout(t, nodes)
		m.data.expect(t, nodes[:m.to], wrote)
		return result
	}
}

func (m move) arguments(nodes fleet, with tool) []string {
	if m.slots > 0 {
		from := "all"
		if m.lowest {
			from = string(nodes[0].ID)
		}
		args := []string{"reshard", nodes[0].Addr(), "--yes", "--to", string(nodes[m.to-1].ID)}
		if m.lowest && with.kind != redisCLI { // redis-cli always takes the lowest
			return append(args, "--slot-range", cluster.AllSlots().Lowest(m.slots).String())
		}
		return append(args, "--from", from, "--slots", strconv.Itoa(m.slots))
	}
	args := []string{"rebalance", nodes[0].Addr(), "--use-empty-masters"}
	for i, node := range nodes[m.to:] {
		if i == 0 || with.kind != redisCLI { // redis-cli takes the option once, with all the values
			args = append(args, "--weight")
		}
		args = append(args, string(node.ID)+"=0")
	}
	return args
}

func (m move) expectLayout(t *testing.T, nodes fleet) {
	for i, node := range nodes {
		if open := node.View().Open(); !open.IsZero() {
			t.Fatalf("slots %s are still open on %s", open, node)
		}
		// redis-cli's rounding can be off by a slot for each master.
		got, want, tolerance := node.Slots().Len(), cluster.SlotCount/m.to, len(nodes)
		switch {
		case i >= m.to:
			want, tolerance = 0, 0
		case m.slots > 0 && i < m.to-1:
			continue
		case m.slots > 0:
			want, tolerance = m.slots, m.slots/100
		}
		if max(got-want, want-got) > tolerance {
			t.Fatalf("%s has %d slots, want %d:\n%s", node, got, want, node.Must("CLUSTER", "NODES"))
		}
	}
	if m.lowest && !nodes[m.to-1].Slots().Has(0) {
		t.Fatal("the slot with the keys did not move")
	}
}
