package move

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// scenario is a cluster in the middle of a move. testdata/mover/README.md has its language.
type scenario struct {
	members map[cluster.NodeID]*cluster.Member
	markers map[string]map[cluster.Slot]cluster.NodeID // by node and verb
	dead    []cluster.NodeID
	past    history

	atomic      cluster.SlotSet
	interrupted bool
}

func newScenario() *scenario {
	sc := &scenario{members: map[cluster.NodeID]*cluster.Member{}, markers: map[string]map[cluster.Slot]cluster.NodeID{}}
	for _, id := range []cluster.NodeID{"a", "a2", "b", "b2", "c"} {
		sc.members[id] = &cluster.Member{ID: id, Address: cluster.Address{Host: string(id), Port: 7000}, Flags: cluster.FlagMaster}
	}
	for _, line := range []string{"a claims 0-99", "b claims 100-199", "c claims 200-16383", "a2 follows a", "b2 follows b"} {
		_ = sc.read(line) // these lines are valid
	}
	return sc
}

func (sc *scenario) read(line string) error {
	words := append(strings.Fields(line), "", "", "")
	node, verb, other := sc.members[cluster.NodeID(words[0])], words[1], cluster.NodeID(words[2])
	slots, _ := cluster.ParseSlots(words[2]) // not every verb takes slots
	switch verb {
	case "claims":
		node.Slots = node.Slots.Union(slots)
	case "releases":
		node.Slots = node.Slots.Minus(slots)
	case "migrates", "imports":
		sc.markers[words[0]+verb] = map[cluster.Slot]cluster.NodeID{}
		for slot := range slots.All() {
			sc.markers[words[0]+verb][slot] = cluster.NodeID(words[3])
		}
	case "replaces":
		node.Flags, node.MasterID, node.Slots = cluster.FlagMaster, "", sc.members[other].Slots
		return sc.read(fmt.Sprint(other, " follows ", node.ID))
	case "follows":
		node.Flags, node.MasterID, node.Slots = cluster.FlagReplica, other, cluster.SlotSet{}
	case "dies":
		if sc.dead = append(sc.dead, node.ID); !node.Slots.IsZero() { // it was never demoted
			node.Flags, node.MasterID = cluster.FlagMaster, ""
		}
	case "opened":
		sc.past.opened = slots
	case "closed":
		sc.past.closed = slots
	case "atomic":
		sc.atomic = slots
	case "interrupted":
		sc.interrupted = true
	default:
		return errors.New("unknown verb")
	}
	return nil
}

func (sc *scenario) snapshot() *cluster.Snapshot {
	var members []cluster.Member
	for _, id := range slices.Sorted(maps.Keys(sc.members)) {
		members = append(members, *sc.members[id])
	}
	var views []*cluster.View
	for _, m := range members {
		if !slices.Contains(sc.dead, m.ID) {
			views = append(views, &cluster.View{Self: m.ID, Members: members, Migrating: sc.markers[string(m.ID)+"migrates"], Importing: sc.markers[string(m.ID)+"imports"]})
		}
	}
	return cluster.NewSnapshot(views[0], views[1:]...)
}

func TestScenarios(t *testing.T) {
	testbed.RunScenarios(t, "../../testdata/mover", func(t *testing.T, description string) string {
		sc, plan := newScenario(), Plan{Moves: []Move{{From: "a", To: "b", Slots: cluster.AllSlots().Lowest(10)}}}
		shards := shardsOf(sc.snapshot(), plan)
		for line := range strings.Lines(description) {
			if line[0] == '#' {
				continue
			}
			if err := sc.read(line); err != nil {
				t.Fatalf("%q: %v", line, err)
			}
		}
		s := sc.snapshot()
		shards.follow(s)
		states, err := progressOf(s, plan.Moves, shards, sc.past)
		if err != nil {
			return fmt.Sprintf("%s: %v\n", map[bool]string{true: "retry", false: "fail"}[method.IsRetryable(err)], err)
		}
		return sc.describe(states)
	})
}

func (sc *scenario) describe(states moveStates) string {
	var text strings.Builder
	m := states[0]
	fmt.Fprintf(&text, "%s -> %s\n", m.source.ID, m.target.ID)
	for i, slots := range []cluster.SlotSet{m.fresh, m.open, m.orphaned, m.unreleased, m.done} {
		if !slots.IsZero() {
			fmt.Fprintf(&text, "  %s: %s\n", []string{"fresh", "open", "orphaned", "unreleased", "done"}[i], slots)
		}
	}
	next := states.next([]cluster.SlotSet{sc.atomic, cluster.AllSlots()}, sc.interrupted)
	text.WriteString("next: " + map[action]string{
		releaseSlots: "release", claimOrphans: "claim", finishOpen: "finish", verifyOutcome: "verify",
		moveFresh: []string{"move atomically", "migrate"}[next.method],
	}[next.action])
	for _, route := range next.routes {
		fmt.Fprint(&text, " ", route.slots)
	}
	return text.String() + "\n"
}
