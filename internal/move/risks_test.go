package move

import (
	"errors"
	"testing"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func codeOf(risks []risk.Risk) risk.Code { return append(risks, risk.Risk{})[0].Code }

func TestMemoryRisks(t *testing.T) {
	memory := func(limit, policy string) cluster.Info {
		return cluster.Info{"used_memory": "1000", "maxmemory": limit, "maxmemory_policy": policy}
	}
	for name, test := range map[string]struct {
		info    cluster.Info
		want    risk.Code
		refusal error
	}{
		"no limit":          {info: memory("0", "noeviction")},
		"enough room":       {info: memory("10000", "allkeys-lru")},
		"a full cache":      {info: memory("2000", "allkeys-lru"), want: TargetEvicts},
		"a full database":   {info: memory("2000", "noeviction"), refusal: ErrNoRoom},
		"INFO is forbidden": {want: MemoryUnchecked},
	} {
		s := testbed.NewSketch(2, 0).Snapshot()
		target := s.Masters()[0]
		target.Info = test.info
		if risks, err := MemoryRisks(s, target, 5000); codeOf(risks) != test.want || !errors.Is(err, test.refusal) {
			t.Errorf("%s: got %+v and %v", name, risks, err)
		}
	}
}

func TestReplicaRisks(t *testing.T) {
	for name, test := range map[string]struct {
		links []string
		want  risk.Code
	}{
		"no replica":               {},
		"a linked one":             {links: []string{"up"}},
		"one without a link":       {[]string{"down"}, ReplicaUnlinked},
		"one of two":               {links: []string{"down", "up"}},
		"one that has failed":      {links: []string{"failed"}},
		"that, and one not linked": {[]string{"failed", "down"}, ReplicaUnlinked},
	} {
		s := testbed.NewSketch(2, len(test.links)).Snapshot()
		target := s.Masters()[0].ID
		for i, replica := range s.Replicas(target) {
			if replica.Info = (cluster.Info{"role": "slave", "master_link_status": test.links[i]}); test.links[i] == "failed" {
				replica.Flags |= cluster.FlagFailed
			}
		}
		if risks := ReplicaRisks(s, target); codeOf(risks) != test.want {
			t.Errorf("%s: got %+v", name, risks)
		}
	}
}
