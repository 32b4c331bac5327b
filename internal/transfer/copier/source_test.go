package copier

import (
	"maps"
	"testing"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestHeadroom(t *testing.T) {
	for name, test := range map[string]struct {
		changes cluster.Info
		want    int64
	}{
		"a cache at 90%":           {nil, 10_000_000},
		"with an AOF buffer":       {cluster.Info{"mem_not_counted_for_evict": "5"}, 10_000_005},
		"above its limit":          {cluster.Info{"used_memory": "100000001"}, 0},
		"nearly empty":             {cluster.Info{"used_memory": "2000000"}, ample},
		"no limit":                 {cluster.Info{"maxmemory": "0"}, ample},
		"no eviction":              {cluster.Info{"maxmemory_policy": "noeviction"}, ample},
		"nothing that may go":      {cluster.Info{"maxmemory_policy": "volatile-lru"}, ample},
		"some keys that have TTLs": {cluster.Info{"maxmemory_policy": "volatile-lru", "db2": "keys=1,expires=1"}, 10_000_000},
	} {
		info := cluster.Info{"maxmemory": "100000000", "used_memory": "90000000", "maxmemory_policy": "allkeys-lru", "db0": "keys=9,expires=0"}
		maps.Copy(info, test.changes)
		if got := headroomIn(info); got != test.want {
			t.Errorf("%s: got %d, want %d", name, got, test.want)
		}
	}
}
