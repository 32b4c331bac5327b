package membership

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// simulation is a cluster on which plans are carried out as data.
type simulation struct {
	sketch  testbed.Sketch
	now     time.Time
	started map[cluster.NodeID]time.Time
	elected map[cluster.NodeID]bool
}

func (m *simulation) observe() (*cluster.Snapshot, RestartFacts) {
	s := sketched(m.sketch)
	for _, node := range s.Nodes {
		if node.Info["cluster_state"] = "ok"; m.elected[node.ID] {
			node.Info["cluster_stats_messages_auth-req_sent"] = "2"
		}
	}
	return s, RestartFacts{Now: m.now, Started: m.started}
}

func (m *simulation) member(id cluster.NodeID) *cluster.Member {
	return &m.sketch[slices.IndexFunc(m.sketch, func(member cluster.Member) bool { return member.ID == id })]
}

func (m *simulation) promote(id cluster.NodeID) {
	replica := m.member(id)
	master := m.member(replica.MasterID)
	for i := range m.sketch {
		if member := &m.sketch[i]; member.MasterID == master.ID || member == master {
			member.MasterID = id
		}
	}
	replica.Flags, replica.MasterID, replica.Slots, m.elected[id] = cluster.FlagMaster, "", master.Slots, true
	master.Flags, master.Slots = cluster.FlagReplica, cluster.SlotSet{}
}

// However often a run is cut off, each node is restarted once, never as a master, and the
// masters end up where they were.
func TestARestartThatIsContinuedEndsLikeOneThatIsNot(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		before := testbed.NewSketch(rapid.IntRange(1, 3).Draw(t, "masters"), rapid.IntRange(1, 3).Draw(t, "replicas"))
		m := &simulation{slices.Clone(before), time.Unix(1e9, 0), map[cluster.NodeID]time.Time{}, map[cluster.NodeID]bool{}}
		for _, member := range before {
			m.started[member.ID] = m.now.Add(-time.Duration(rapid.IntRange(0, 5000).Draw(t, "uptime")) * time.Millisecond)
			m.elected[member.ID] = rapid.Bool().Draw(t, "elected")
		}
		var since time.Time
		restarts := map[cluster.NodeID]int{}
		run := func(actions int) (complete bool) {
			s, facts := m.observe()
			plan, err := PlanRestart(s, facts, RestartOptions{Nodes: s.Nodes, Since: since})
			if err != nil {
				t.Fatal(err)
			}
			since = plan.Since
			do := func(needed bool, act func()) {
				if needed {
					if actions--; actions >= 0 {
						act()
					}
				}
			}
			for _, step := range plan.Steps {
				id := step.Node.ID
				do(step.Restart && m.member(id).IsMaster(), func() {
					s, _ := m.observe()
					m.promote(rapid.SampledFrom(s.Replicas(id)).Draw(t, "successor").ID)
				})
				do(step.Restart, func() {
					m.now = m.now.Add(5 * time.Second)
					m.started[id], m.elected[id], restarts[id] = m.now, false, restarts[id]+1
				})
				do(step.Master && !m.member(id).IsMaster(), func() { m.promote(id) })
			}
			return actions >= 0
		}
		for !run(rapid.IntRange(1, 4).Draw(t, "actions")) {
			t.Log("cut off")
		}
		for _, member := range before {
			if got := m.member(member.ID); got.MasterID != member.MasterID || restarts[member.ID] != 1 {
				t.Fatalf("%s replicates %q after %d restarts, want %q after one", member.Address, got.MasterID, restarts[member.ID], member.MasterID)
			}
		}
	})
}

// No evacuation that is accepted leaves a master on the nodes, and one is refused only if a
// whole shard is on them.
func TestAnEvacuationLeavesEveryShardAMasterElsewhere(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := sketched(testbed.NewSketch(rapid.IntRange(1, 4).Draw(t, "masters"), rapid.IntRange(0, 2).Draw(t, "replicas")))
		nodes := rapid.SliceOfNDistinct(rapid.SampledFrom(s.Nodes), 1, len(s.Nodes), func(n *cluster.Node) cluster.NodeID { return n.ID }).Draw(t, "nodes")
		stays := func(n *cluster.Node) bool { return !slices.Contains(nodes, n) }
		lost := slices.ContainsFunc(s.Masters(), func(n *cluster.Node) bool { return !stays(n) && !slices.ContainsFunc(s.Replicas(n.ID), stays) })
		plan, err := PlanEvacuation(s, nodes, nil)
		if lost != (err != nil) {
			t.Fatalf("a shard is lost: %t, but got %v", lost, err)
		}
		if err == nil && (len(plan.Failovers) != len(answering(nodes, ownsSlots)) || slices.ContainsFunc(plan.Failovers, func(f *FailoverPlan) bool { return !stays(f.Replica) })) {
			t.Fatalf("got the failovers %+v", plan.Failovers)
		}
	})
}
