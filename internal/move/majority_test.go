package move

import (
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestWhenAMajorityHasHeardOfAnEpoch(t *testing.T) {
	stale := func(m *cluster.Member) { m.Epoch-- }
	for name, test := range map[string]struct {
		masters, others int
		see             func(*cluster.Member)
		want            bool
	}{
		"two of three have":       {3, 1, stale, true},
		"only the node itself":    {3, 2, stale, false},
		"half is no majority":     {4, 2, stale, false},
		"they have, and doubt it": {3, 2, func(m *cluster.Member) { m.Flags |= cluster.FlagSuspected }, false},
	} {
		s := testbed.NewSketch(test.masters, 1).Snapshot()
		masters := s.Masters()
		for _, other := range masters[1:][:test.others] {
			test.see(other.View.Member(masters[0].ID))
		}
		if got := unheardBy(s, masters[0]) == nil; got != test.want {
			t.Errorf("%s: got %t", name, got)
		}
	}
}
