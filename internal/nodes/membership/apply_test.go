package membership

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestApplyScenarios(t *testing.T) {
	testbed.RunScenarios(t, "../../../testdata/apply", func(t *testing.T, description string) string {
		m, lines := newModel(), map[string][][]cluster.Address{}
		var options ApplyOptions
		for line := range strings.Lines(description) {
			verb, words := strings.Fields(line)[0], strings.Fields(line)[1:]
			if verb == "apply" || verb == "prune" {
				options.Replicas, _ = strconv.Atoi(words[0])
				options.Prune, verb, words = verb == "prune", "apply", words[1:]
			}
			if verb != "#" {
				lines[verb] = append(lines[verb], list.Map(words, addressOf))
			}
		}
		m.form(slices.Concat(lines["shard"], lines["empty"]), len(lines["shard"]))
		for verb, change := range map[string]func(*modelServer){
			"dead": func(s *modelServer) { s.dead = true }, "returns": m.renew, "reset": (*modelServer).reset, "keys": func(s *modelServer) { s.hasKeys = true },
		} {
			for _, address := range slices.Concat(lines[verb]...) {
				change(m.at(address))
			}
		}
		for _, other := range lines["other"] {
			m.at(other[0]).Slots = cluster.AllSlots()
			for _, address := range other {
				m.at(address).otherCluster = list.Map(other, func(a cluster.Address) cluster.Member { return m.at(a).Member })
			}
		}
		s, servers := m.observe(lines["apply"][0])
		plan, err := PlanApply(s, servers, options, nil)
		if err != nil {
			return fmt.Sprintln("refused:", err)
		}
		return describeApply(t, plan)
	})
}

func describeApply(t *testing.T, plan *ApplyPlan) string {
	var text strings.Builder
	verbs := map[Action]string{Join: "joins", Replicate: "syncs from", Promote: "takes over from", Rescue: "is forced to take over from", Reset: "is reset", Forget: "leaves"}
	for _, round := range plan.Rounds {
		moves, err := movesOf(plan)
		testbed.Must(t, err)
		switch {
		case round.Action == Create:
			fmt.Fprintln(&text, "create")
		case round.Action == Move && moves.Len() > 0:
			fmt.Fprintln(&text, "move", moves.Len(), "slots, and drain", list.Map(plan.Drained, nameOf))
		case round.Action != Move:
			fmt.Fprintln(&text, strings.Join(list.Map(round.Steps, func(step Step) string {
				if step.Peer == nil {
					return nameOf(step.Node) + " " + verbs[step.Action]
				}
				return nameOf(step.Node) + " " + verbs[step.Action] + " " + nameOf(step.Peer)
			}), ", "))
		}
	}
	for _, r := range plan.Risks {
		fmt.Fprintln(&text, "risk:", r.Code)
	}
	fmt.Fprintln(&text, "result:", list.Map(plan.Shards, func(g Goal) []string { return list.Map(append([]*cluster.Node{g.Master}, g.Replicas...), nameOf) }))
	return text.String()
}

// drawChange returns a cluster, and other servers and another number of replicas for it.
func drawChange(t *rapid.T) (*model, []cluster.Address, ApplyOptions) {
	hosts := rapid.IntRange(1, 5).Draw(t, "hosts")
	all := make([]cluster.Address, rapid.IntRange(2, 18).Draw(t, "servers"))
	for i := range all {
		all[i] = addressOf(fmt.Sprintf("%c%d", 'a'+rapid.IntRange(0, hosts-1).Draw(t, "host"), i+1))
	}
	members := rapid.IntRange(1, len(all)).Draw(t, "members")
	shards := make([][]cluster.Address, rapid.IntRange(1, members).Draw(t, "shards"))
	for i, address := range all[:members] {
		if i >= len(shards) {
			i = rapid.IntRange(0, len(shards)-1).Draw(t, "shard")
		}
		shards[i] = append(shards[i], address)
	}
	m := newModel()
	m.form(shards, rapid.IntRange(max(1, len(shards)-1), len(shards)).Draw(t, "shards with slots"))
	listed := rapid.Permutation(all).Draw(t, "order")[:rapid.IntRange(1, len(all)).Draw(t, "listed")]
	return m, listed, ApplyOptions{Replicas: rapid.IntRange(0, min(2, len(listed)-1)).Draw(t, "replicas"), Prune: true}
}

func planOn(t *rapid.T, m *model, listed []cluster.Address, options ApplyOptions) (*ApplyPlan, []func()) {
	s, servers := m.observe(listed)
	plan, err := PlanApply(s, servers, options, nil)
	if err != nil {
		t.Fatal(err)
	}
	moves, err := movesOf(plan)
	if err != nil {
		t.Fatal(err)
	}
	return plan, m.actions(plan, moves)
}

// copies returns how many nodes hold each slot.
func (m *model) copies() (copies [cluster.SlotCount]int) {
	for _, master := range m.members {
		count := 1 + len(m.replicasOf(master.ID))
		for slot := range master.Slots.All() {
			copies[slot] += count * list.OneIf(!master.dead && !master.alone)
		}
	}
	return copies
}

func TestApplyIsSafeAndEndsAsAskedWhereverItIsKilled(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m, listed, options := drawChange(t)
		before := m.copies()
		fewest := min(slices.Min(before[:]), options.Replicas+1)
		for kills := rapid.IntRange(0, 3).Draw(t, "kills"); kills >= 0; kills-- {
			_, actions := planOn(t, m, listed, options)
			if kills > 0 {
				actions = actions[:rapid.IntRange(0, len(actions)).Draw(t, "killed after")]
			}
			for _, act := range actions {
				act()
				if now := m.copies(); slices.Min(now[:]) < fewest {
					t.Fatalf("a slot is down to %d copies, from at least %d", slices.Min(now[:]), fewest)
				}
				for _, s := range m.members {
					if master := m.members[s.MasterID]; master != nil && master.IsReplica() {
						t.Fatalf("%s follows a replica, and would sync in full for nothing", s.Address)
					}
				}
			}
		}
		s, _ := m.observe(listed)
		after := m.copies()
		if len(s.Reachable()) != len(listed) || len(s.Nodes) != len(listed) || len(s.Filter(hasSlots)) != len(listed)/(options.Replicas+1) ||
			len(s.Masters()) != len(s.Filter(hasSlots)) || slices.Min(after[:]) <= options.Replicas {
			t.Fatalf("%d nodes with %d masters, of which %d have slots", len(s.Nodes), len(s.Masters()), len(s.Filter(hasSlots)))
		}
		if _, actions := planOn(t, m, listed, options); len(actions) > 0 {
			t.Fatalf("a second run has %d things to do", len(actions))
		}
	})
}

func TestApplyDrainsTheSameShardsAfterAKill(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m, listed, options := drawChange(t)
		first, actions := planOn(t, m, listed, options)
		for _, act := range actions[:rapid.IntRange(0, len(actions)).Draw(t, "killed after")] {
			act()
		}
		second, _ := planOn(t, m, listed, options)
		for _, master := range second.Drained {
			if !first.drains(master) {
				t.Fatalf("the first run kept the shard of %s, and the second drains it", master)
			}
		}
	})
}

func TestApplySyncsEachNodeOnceAndOnlyToFillOrSeparateAShard(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m, listed, options := drawChange(t)
		zones := placement.Zones{}
		for _, address := range listed { // each node is then on a host of its own, so none needs to be kept apart
			zones[m.at(address).ID] = address.String()
		}
		options.Zones = zones
		s, _ := m.observe(listed)
		plan, _ := planOn(t, m, listed, options)
		lacking, free := 0, len(listed)
		for _, shard := range plan.Shards {
			kept := 0
			if owner := s.Node(shard.Owner.ID); owner != nil && owner.IsMaster() {
				kept = len(list.Filter(s.Replicas(owner.ID), plan.lists))
			}
			kept += list.OneIf(plan.lists(shard.Owner))
			lacking, free = lacking+max(options.Replicas+1-kept, 0), free-kept
		}
		syncs := list.FlatMap(plan.Rounds, func(r Round) []Step { return list.Filter(r.Steps, func(s Step) bool { return s.Action == Replicate }) })
		if want := max(lacking, free); len(syncs) > want {
			t.Fatalf("%d full syncs, where %d are enough", len(syncs), want)
		}
	})
}

func BenchmarkApply1000Nodes(b *testing.B) {
	for _, hosts := range []int{1, 3, 100} {
		addresses := make([]cluster.Address, 2000)
		for i := range addresses {
			addresses[i] = cluster.Address{Host: fmt.Sprint("10.0.0.", 1+i%hosts), Port: 1 + i}
		}
		for name, change := range map[string]struct {
			members  int
			listed   []cluster.Address
			replicas int
		}{
			"as asked": {1000, addresses[:1000], 1}, "grow": {500, addresses[:1000], 1}, "shrink": {1000, addresses[:500], 1},
			"other servers": {500, addresses[1000:1500], 1}, "more replicas": {1000, addresses[:1000], 2}, "no replicas": {1000, addresses[:1000], 0},
		} {
			m := newModel()
			m.form(slices.Collect(slices.Chunk(addresses[:change.members], 2)), change.members/2)
			s, servers := m.observe(change.listed)
			b.Run(fmt.Sprint(name, " on ", hosts), func(b *testing.B) {
				b.ReportAllocs()
				for b.Loop() {
					plan, err := PlanApply(s, servers, ApplyOptions{Replicas: change.replicas, Prune: true}, nil)
					testbed.Must(b, err)
					_, err = movesOf(plan)
					testbed.Must(b, err)
				}
			})
		}
	}
}
