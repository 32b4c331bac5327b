package backup

import (
	"fmt"
	"testing"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestWhichFileHoldsASlot(t *testing.T) {
	a, b := node{Name: "a", Slots: [][]int{{0, 99}}, CurrentEpoch: 1}, node{Name: "b", Slots: [][]int{{100, 16383}}, CurrentEpoch: 2}
	leaving := func(target cluster.NodeID) node {
		source := a
		source.Migrating = map[cluster.Slot]cluster.NodeID{5: target}
		return source
	}
	for name, c := range map[string]struct {
		nodes []node
		want  string // each shard's own and shared slots, and the risks
	}{
		"a whole cluster":               {[]node{a, b}, "0-99+ 100-16383+ "},
		"no owner":                      {[]node{b}, "100-16383+0-99 slots-missing"},
		"two owners":                    {[]node{a, b, {Name: "c", Slots: [][]int{{99, 100}}, CurrentEpoch: 2}}, "0-98+99 100-16383+ 99+100 slots-contested"},
		"a target without its marker":   {[]node{leaving("b"), b}, "0-99+ 100-16383+5 "},
		"a target that has failed over": {[]node{leaving("c"), b, {Name: "c", Replicate: &b.Name}}, "0-99+ 100-16383+5 "},
		"a target that is gone":         {[]node{leaving("c"), b}, "0-99+ 100-16383+5 importer-missing"},
	} {
		covered, err := cover(c.nodes)
		var got string
		for _, shard := range covered.shards {
			got += fmt.Sprintf("%s+%s ", shard.Slots, shard.Shared)
		}
		for _, r := range covered.risks(true) {
			got += string(r.Code)
		}
		if err != nil || got != c.want {
			t.Errorf("%s: got %q, %v; want %q", name, got, err, c.want)
		}
	}
}
