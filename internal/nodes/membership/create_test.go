package membership

import (
	"errors"
	"fmt"
	"testing"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

func blankCandidates(count int) []Candidate {
	candidates := make([]Candidate, count)
	for i := range candidates {
		own := cluster.Member{ID: cluster.NodeID(fmt.Sprintf("%040x", i)), Address: cluster.Address{Host: "10.0.0.1", Port: 7000 + i}, Flags: cluster.FlagMaster}
		candidates[i] = Candidate{Given: own.Address, Node: &cluster.Node{Member: own, View: &cluster.View{Self: own.ID, Members: []cluster.Member{own}}}}
	}
	return candidates
}

func TestPlanCreateSharesOutEverySlotEvenly(t *testing.T) {
	for _, masters := range []int{1, 2, 3, 5, 7, 100, 1000} {
		plan, err := PlanCreate(blankCandidates(masters), CreateOptions{})
		if err != nil {
			t.Fatal(err)
		}
		next := 0
		for _, shard := range plan.Shards {
			slots := shard.Slots.Ranges()[0]
			if extra := slots.Len() - cluster.SlotCount/masters; int(slots.First) != next || extra < 0 || extra > 1 {
				t.Fatalf("%d masters: %s follows slot %d", masters, slots, next-1)
			}
			next = int(slots.Last) + 1
		}
		if next != cluster.SlotCount {
			t.Errorf("%d masters get %d slots", masters, next)
		}
	}
}

func TestPlanCreateGoesOnOnlyWithItsOwnSlots(t *testing.T) {
	candidates := blankCandidates(3)
	candidates[1].Node.Slots = cluster.SlotsIn(cluster.SlotRange{First: 5461, Last: 10922})
	if plan, err := PlanCreate(candidates, CreateOptions{}); err != nil || plan.Stage != HalfMade {
		t.Errorf("with its planned slots: got %+v, %v", plan, err)
	}
	candidates[1].Node.Slots = cluster.SlotsOf(5461)
	if _, err := PlanCreate(candidates, CreateOptions{}); !errors.Is(err, errNotEmpty) {
		t.Errorf("with other slots: got %v", err)
	}
}
