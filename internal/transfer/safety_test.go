package transfer

import (
	"fmt"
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

func TestWritesBetween(t *testing.T) {
	reading := func(changes, lastSave string) cluster.Info {
		return cluster.Info{"rdb_changes_since_last_save": changes, "rdb_last_save_time": lastSave}
	}
	for _, test := range []struct {
		after   cluster.Info
		deleted int64
		want    Writes
	}{
		{reading("10", "1"), 0, NoWrites},
		{reading("11", "1"), 0, SomeWrites},
		{reading("15", "1"), 5, NoWrites},
		{reading("16", "1"), 5, SomeWrites},
		{reading("0", "2"), 0, UnknownWrites},
		{reading("10", "2"), 0, UnknownWrites},
		{reading("11", "2"), 0, SomeWrites},
	} {
		if got := writesBetween(reading("10", "1"), test.after, test.deleted); got != test.want {
			t.Errorf("%v after %d deletions: got %d, want %d", test.after, test.deleted, got, test.want)
		}
	}
	if got := writesBetween(nil, nil, 0); got != UnknownWrites {
		t.Errorf("without INFO: got %d", got)
	}
}

func TestANameFilterForgetsNothingAndMistakesLittle(t *testing.T) {
	const count = 100_000
	f, mistakes := newNameFilter(count), 0
	for i := range count {
		f.add([]string{fmt.Sprint("ours:", i)})
	}
	for i := range count {
		if !f.mayHave(fmt.Sprint("ours:", i)) {
			t.Fatalf("name %d is forgotten", i)
		}
		mistakes += oneIf(f.mayHave(fmt.Sprint("theirs:", i)))
	}
	if mistakes > count/100 {
		t.Errorf("%d of %d other names are taken for its own", mistakes, count)
	}
}
