//go:build bench

package bench

import (
	"os/exec"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/rcm-cli/rcm/internal/testbed"
)

// grow adds two shards to three, each with a replica. rcm does that in one apply. A peer takes five
// commands, in the order that people use: the masters, the rebalance, and the replicas.
type grow struct{ data dataset }

// growFigures are what a tool has made the servers do.
type growFigures struct{ keysMoved, fullSyncs, keysSynced int64 }

func (g grow) prepare(t *testing.T, s *stage) trial {
	old := s.startCluster(t, shape{masters: 3, replicas: 3, data: g.data})
	added := fleet(testbed.StartSeveral(t, 4, testbed.Spec{Binary: s.server}))
	all := slices.Concat(old, added)
	return func(t *testing.T, with tool) sample {
		defer all.stop()
		testbed.Settle(t, old...)
		old.awaitLinks(t)
		all.startAOF(t)
		before := all.sum("sync_full")
		app := multiKey.start(t, old[:3], g.data)
		start, cpu := time.Now(), all.cpuPerCore(t)
		var result sample
		if with.kind == rcm {
			result = with.run(t, slices.Concat([]string{"apply", "--replicas", "1", "--yes"}, testbed.Addrs(all...))...)
		} else {
			g.stepByStep(t, with, old, added)
		}
		testbed.Settle(t, all...)
		result.elapsed, result.floor = time.Since(start), all.cpuPerCore(t)-cpu
		seen, wrote := app.stop(t)
		result.clientFigures = seen

		masters := slices.DeleteFunc(slices.Clone(all), func(s *testbed.Server) bool { return s.Slots().IsZero() })
		move{to: 5}.expectLayout(t, masters)
		g.data.expect(t, masters, wrote)
		result.growFigures = growFigures{fullSyncs: all.sum("sync_full") - before, keysSynced: added.sum("rdb_last_load_keys_loaded")}
		for _, master := range masters[3:] {
			result.keysMoved += master.DBSize(t.Context()).Val()
		}
		return result
	}
}

// stepByStep waits between two commands only as long as the next would fail.
func (grow) stepByStep(t *testing.T, with tool, old, added fleet) {
	for _, master := range added[:2] {
		awaitAgreement(t, old[0])
		with.run(t, "add-node", master.Addr(), old[0].Addr())
	}
	testbed.Settle(t, slices.Concat(old, added[:2])...) // a new master serves only after some seconds
	with.run(t, "rebalance", old[0].Addr(), "--use-empty-masters")
	for i, replica := range added[2:] {
		awaitAgreement(t, old[0])
		with.run(t, "add-node", replica.Addr(), old[0].Addr(), "--slave", "--master-id", string(added[i].ID))
	}
}

// awaitAgreement returns when redis-cli's check passes, which add-node begins with.
func awaitAgreement(t *testing.T, entry *testbed.Server) {
	testbed.Eventually(t, func() error {
		return exec.CommandContext(t.Context(), "redis-cli", "--cluster", "check", entry.Addr()).Run()
	})
}

func (f fleet) sum(field string) (sum int64) {
	for _, server := range f {
		value, _ := strconv.ParseInt(server.Field(field), 10, 64) // a missing counter has not begun
		sum += value
	}
	return sum
}
