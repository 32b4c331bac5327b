//go:build bench

package bench

import (
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

// compareKeys compares a standalone server with three masters that hold the same keys. Its peer imports them instead.
type compareKeys struct{ data dataset }

func (w compareKeys) prepare(_ *testing.T, s *stage) trial {
	return func(t *testing.T, with tool) sample {
		if with.kind != rcm {
			return importKeys(w).prepare(t, s)(t, with)
		}
		source, masters := s.startSource(t, w.data), s.startCluster(t, shape{masters: 3, data: w.data})
		servers := append(fleet{source}, masters...)
		defer servers.stop()
		testbed.Settle(t, masters...)
		before := servers.cpuPerCore(t)
		result := with.run(t, "diff", source.Addr(), masters[0].Addr())
		result.floor = servers.cpuPerCore(t) - before
		return result
	}
}

// scanKeys runs keys with some flags under an application, on three masters with replicas and AOF.
// Its peer leaves the application alone for a while.
type scanKeys struct {
	data   dataset
	flags  []string
	doomed int // further keys, named tmp:N, which the flags delete
}

func (w scanKeys) prepare(t *testing.T, s *stage) trial {
	all := s.startCluster(t, shape{masters: 3, replicas: 3, data: w.data})
	masters := all[:3]
	return func(t *testing.T, with tool) sample {
		defer all.stop()
		testbed.Settle(t, all...)
		args := []string{"5"}
		if with.kind == rcm {
			args = append([]string{"keys", masters[0].Addr()}, w.flags...)
			testbed.Adopt(t, masters...).LoadNamed("tmp:", w.doomed, w.data.size)
		}
		all.awaitLinks(t)
		all.startAOF(t)
		app := multiKey.start(t, masters, w.data)
		result := with.run(t, args...)
		seen, wrote := app.stop(t)
		result.clientFigures = seen
		w.data.expect(t, masters, wrote)
		return result
	}
}
