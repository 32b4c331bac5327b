package repair

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestMain(m *testing.M) { testbed.RunSeeded(m) }

// anyBreakage puts two slots into any state that commands could.
func anyBreakage(t *rapid.T) string {
	node := rapid.SampledFrom([]string{"a", "b", "c"})
	return strings.Join(rapid.SliceOfN(rapid.Custom(func(t *rapid.T) string {
		subject, slot := node.Draw(t, "node"), rapid.IntRange(1, 2).Draw(t, "slot")
		switch verb := rapid.SampledFrom([]string{"credits", "migrates", "imports", "holds"}).Draw(t, "verb"); verb {
		case "credits":
			return fmt.Sprint(subject, " credits ", slot, " ", rapid.SampledFrom([]string{"a", "b", "c", "nobody"}).Draw(t, "owner"))
		case "holds":
			return fmt.Sprint(subject, " holds ", slot, " ", rapid.IntRange(1, 9).Draw(t, "keys"))
		default:
			return fmt.Sprint(subject, " ", verb, " ", slot, " ", node.Filter(func(peer string) bool { return peer != subject }).Draw(t, "peer"))
		}
	}), 1, 10).Draw(t, "lines"), "\n")
}

// slotModel follows one slot through a plan, by the servers' rules.
type slotModel struct {
	claims, marked, holds map[*cluster.Node]bool
}

func modelOf(state State, slot cluster.Slot) slotModel {
	m := slotModel{map[*cluster.Node]bool{}, map[*cluster.Node]bool{}, map[*cluster.Node]bool{}}
	for _, node := range state.Nodes {
		m.claims[node], m.marked[node], m.holds[node] = node.Slots.Has(slot), node.View.Open().Has(slot), state.Keys[node.ID][slot] > 0
	}
	return m
}

func among(set map[*cluster.Node]bool) (nodes []*cluster.Node) {
	for node, is := range set {
		if is {
			nodes = append(nodes, node)
		}
	}
	return nodes
}

func (m slotModel) apply(t *rapid.T, step Step) {
	claimants := len(among(m.claims))
	switch step.Action {
	case Withdraw:
		if step.Node.Epoch > step.Peer.Epoch {
			t.Fatalf("%s: a packet on its way would make the winner delete its keys", step)
		}
		m.claims[step.Node], m.marked[step.Node] = false, true
	case Cover:
		if m.claims[step.Node] = true; claimants > 0 {
			t.Fatalf("%s: the other claimant would delete its keys", step)
		}
	case Close:
		m.marked[step.Node] = false
	case Carry:
		if m.claims[step.Node] || claimants != 1 {
			t.Fatalf("%s: the slot has %d claimants", step, claimants)
		}
		m.holds[step.Peer], m.holds[step.Node], m.marked[step.Node] = m.holds[step.Peer] || m.holds[step.Node], false, false
	case Finish:
		if !m.claims[step.Node] || claimants != 1 {
			t.Fatalf("%s: the source is not the one owner", step)
		}
		m.holds[step.Peer], m.holds[step.Node] = m.holds[step.Peer] || m.holds[step.Node], false
		m.claims[step.Node], m.claims[step.Peer], m.marked[step.Node], m.marked[step.Peer] = false, true, false, false
	}
}

func TestAnyBreakageEndsWithOneOwnerThatHasEveryKey(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		description := anyBreakage(t) + "\nfix --search-multiple-owners"
		state, plan := planScenario(t, description)
		if _, again := planScenario(t, description); describe(again) != describe(plan) || plan.Abandons() || len(plan.Obstacles) > 0 {
			t.Fatalf("got\n%s\nand then\n%s", describe(plan), describe(again))
		}
		for _, slot := range []cluster.Slot{1, 2} {
			model := modelOf(state, slot)
			for _, step := range plan.Steps {
				if step.Slots.Has(slot) {
					model.apply(t, step)
				}
			}
			owners, holders := among(model.claims), among(model.holds)
			if len(owners) != 1 || len(among(model.marked)) > 0 || len(holders) > 0 && !slices.Equal(holders, owners) {
				t.Fatalf("slot %d ends owned by %v, open on %v and with keys on %v, after\n%s", slot, owners, among(model.marked), holders, describe(plan))
			}
		}
	})
}

func TestEmptySlotsAreDealtOutOnceAndTowardBalance(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		description := ""
		for range rapid.IntRange(1, 4).Draw(t, "holes") {
			first := rapid.IntRange(0, cluster.SlotCount-1).Draw(t, "first")
			description += fmt.Sprintf("nobody owns %d-%d\n", first, rapid.IntRange(first, cluster.SlotCount-1).Draw(t, "last"))
		}
		state, plan := planScenario(t, description)
		owned, all := map[*cluster.Node]int{}, cluster.SlotSet{}
		for _, master := range state.Masters() {
			owned[master], all = master.Slots.Len(), all.Union(master.Slots)
		}
		for _, step := range plan.Steps {
			owned[step.Node], all = owned[step.Node]+step.Slots.Len(), all.Union(step.Slots)
		}
		sum := 0
		for master, count := range owned {
			if sum += count; count > cluster.SlotCount/3*105/100 {
				t.Fatalf("%s ends with %d slots", master, count)
			}
		}
		if sum != cluster.SlotCount || all.Len() != cluster.SlotCount {
			t.Fatalf("%d slots are covered by %d claims", all.Len(), sum)
		}
	})
}

// anySplit moves every node, after some have claimed the slots of others.
func anySplit(t *rapid.T) string {
	lines := []string{"d joins", "d replicates a", "a moves w", "b moves x", "c moves y", "d moves z"}
	ranges := []string{"0-5460", "5461-10922", "10923-16383"}
	for _, node := range []string{"a", "b", "c", "d"} {
		if node != "d" || rapid.Bool().Draw(t, "promoted") {
			lines = append(lines, node+" leads", fmt.Sprint(node, " epoch ", rapid.IntRange(3, 6).Draw(t, "epoch")))
			for _, slots := range rapid.SliceOfN(rapid.SampledFrom(ranges), 0, 2).Draw(t, "claims") {
				lines = append(lines, fmt.Sprint(node, " credits ", slots, " ", node))
			}
		}
		for _, slot := range rapid.SliceOfN(rapid.SampledFrom([]int{1, 6000, 12000}), 0, 3).Draw(t, "keys") {
			lines = append(lines, fmt.Sprint(node, " holds ", slot, " ", rapid.IntRange(1, 9).Draw(t, "count")))
		}
		lines = append(lines, node+" reports cluster_state "+rapid.SampledFrom([]string{"ok", "fail"}).Draw(t, "state"))
	}
	return strings.Join(lines, "\n")
}

func TestNoRejoinLetsAMasterDropKeysThatWereNotSaved(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		state, plan := planScenario(t, anySplit(t))
		claims, saved := map[*cluster.Node]cluster.SlotSet{}, map[*cluster.Node]bool{}
		for _, master := range state.LiveMasters() {
			claims[master] = master.Slots
		}
		for _, step := range plan.Steps {
			saved[step.Node] = saved[step.Node] || step.Action == Save && step.Keys == state.total(step.Node)
			if step.Action == Withdraw {
				claims[step.Node] = claims[step.Node].Minus(step.Slots)
			}
		}
		if plan.Abandons() || (len(plan.Steps) == 0) == (len(plan.Obstacles) == 0) {
			t.Fatalf("got\n%s", describe(plan))
		}
		for master, slots := range claims {
			for rival, others := range claims {
				outranked := rival != master && rival.Epoch >= master.Epoch && !slots.Intersect(others).IsZero()
				if outranked && len(plan.Steps) > 0 && state.total(master) > 0 && !saved[master] {
					t.Fatalf("%s would drop its keys for %s, after\n%s", master, rival, describe(plan))
				}
			}
		}
	})
}
