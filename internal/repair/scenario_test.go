package repair

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/rcm-cli/rcm/internal/census"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

var update = flag.Bool("update", false, "rewrite the plans in the scenario files")

// TestScenarios plans each state in testdata/repair, where README.md has the format.
func TestScenarios(t *testing.T) {
	paths, _ := filepath.Glob("../../testdata/repair/*.txt")
	if len(paths) == 0 {
		t.Fatal("there are no scenarios")
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			content, err := os.ReadFile(path)
			testbed.Must(t, err)
			description, want, _ := strings.Cut(strings.ReplaceAll(string(content), "\r\n", "\n"), "----\n")
			got := describe(NewPlan(parseScenario(t, description)))
			if *update {
				testbed.Must(t, os.WriteFile(path, []byte(description+"----\n"+got), 0o600)) //nolint:gosec // the test's own files
			} else if diff := cmp.Diff(want, got); diff != "" {
				t.Errorf("the plan differs (-want +got):\n%s", diff)
			}
		})
	}
}

func describe(plan Plan) string {
	var text strings.Builder
	for _, step := range plan.Steps {
		fmt.Fprintf(&text, "%s\n  why: %s\n", step, step.Reason)
		if step.Abandons {
			text.WriteString("  abandons data\n")
		}
	}
	for _, obstacle := range plan.Obstacles {
		fmt.Fprintf(&text, "Left alone: %s\n", obstacle.Text)
	}
	return strings.ReplaceAll(text.String(), ":7000", "")
}

// scenario is a cluster of three masters, a, b and c, in the making.
type scenario struct {
	members  []cluster.Member
	edits    []func(*cluster.View)
	silent   []cluster.NodeID
	refusals map[cluster.NodeID]cluster.Refusal
	info     map[cluster.NodeID]cluster.Info
	state    State
	options  Options
}

type fataler interface{ Fatalf(string, ...any) }

func parseScenario(t fataler, description string) (State, Options) {
	sc := &scenario{info: map[cluster.NodeID]cluster.Info{}, refusals: map[cluster.NodeID]cluster.Refusal{}, state: State{
		Keys: map[cluster.NodeID]census.Counts{}, Given: map[cluster.NodeID]cluster.Address{}, Refusing: map[cluster.NodeID]string{},
	}}
	for line := range strings.Lines("a joins\nb joins\nc joins\na owns 0-5460\nb owns 5461-10922\nc owns 10923-16383\n" + description) {
		if words := strings.Fields(line); len(words) > 0 && words[0] != "#" {
			if err := sc.read(cluster.NodeID(words[0]), words[1], append(words[2:], "", "")); err != nil {
				t.Fatalf("%q: %v", line, err)
			}
		}
	}
	var views []*cluster.View
	for _, member := range sc.members {
		if !slices.Contains(sc.silent, member.ID) {
			view := &cluster.View{Self: member.ID, Members: slices.Clone(sc.members), Migrating: map[cluster.Slot]cluster.NodeID{}, Importing: map[cluster.Slot]cluster.NodeID{}}
			for _, edit := range sc.edits {
				edit(view)
			}
			views = append(views, view)
		}
	}
	sc.state.Snapshot = cluster.NewSnapshot(views[0], views[1:]...)
	for id, refusal := range sc.refusals {
		sc.state.Node(id).Err = &cluster.CommandError{Err: refusal}
	}
	for id, info := range sc.info {
		sc.state.Node(id).Info = info
	}
	return sc.state, sc.options
}

func assign(members []cluster.Member, slots cluster.SlotSet, owner cluster.NodeID) {
	for i := range members {
		if members[i].Slots = members[i].Slots.Minus(slots); members[i].ID == owner {
			members[i].Slots = members[i].Slots.Union(slots)
		}
	}
}

func (sc *scenario) read(id cluster.NodeID, verb string, args []string) error {
	slots, _ := cluster.ParseSlots(args[0]) // not every verb takes slots
	other := cluster.NodeID(args[1])
	inOwnView := func(edit func(*cluster.View)) {
		sc.edits = append(sc.edits, func(view *cluster.View) {
			if view.Self == id {
				edit(view)
			}
		})
	}
	member := (&cluster.View{Members: sc.members}).Member(id)
	switch verb {
	case "joins":
		sc.members = append(sc.members, cluster.Member{
			ID: id, Address: cluster.Address{Host: string(id), Port: 7000}, Flags: cluster.FlagMaster, Epoch: uint64(len(sc.members) + 1), Linked: true,
		})
	case "replicates":
		member.Flags, member.MasterID = cluster.FlagReplica, cluster.NodeID(args[0])
	case "owns":
		assign(sc.members, slots, id)
	case "credits":
		inOwnView(func(view *cluster.View) { assign(view.Members, slots, other) })
	case "migrates", "imports":
		inOwnView(func(view *cluster.View) {
			for slot := range slots.All() {
				map[string]map[cluster.Slot]cluster.NodeID{"migrates": view.Migrating, "imports": view.Importing}[verb][slot] = other
			}
		})
	case "holds":
		if sc.state.Keys[id] == nil {
			sc.state.Keys[id] = census.Counts{}
		}
		for slot := range slots.All() {
			sc.state.Keys[id][slot], _ = strconv.ParseInt(args[1], 10, 64)
		}
	case "dies":
		member.Flags, member.Linked, sc.silent = member.Flags|cluster.FlagFailed, false, append(sc.silent, id)
	case "hides":
		sc.silent = append(sc.silent, id)
	case "answers":
		sc.refusals[id] = cluster.Refusal(args[0] + " ...")
	case "refuses":
		sc.state.Refusing[id] = string(id) + " refuses writes"
	case "--rescue-strays":
		sc.options.RescueStrays = true
	case "moves":
		member.Linked, sc.state.Given[id] = false, cluster.Address{Host: args[0], Port: 7000}
	case "forgets":
		inOwnView(func(view *cluster.View) {
			view.Members = slices.DeleteFunc(view.Members, func(m cluster.Member) bool { return m.ID == cluster.NodeID(args[0]) })
		})
	case "greets":
		inOwnView(func(view *cluster.View) {
			view.Members = append(view.Members, cluster.Member{ID: "made-up", Address: cluster.Address{Host: args[0], Port: 7000}, Flags: cluster.FlagHandshake})
		})
	case "reports":
		sc.info[id] = cluster.Info{args[0]: args[1]}
	case "--forget-dead":
		sc.options.Forget = true
	case "--fix-with-unreachable-masters":
		sc.options.Abandon = true
	default:
		return errors.New("there is no such verb")
	}
	return nil
}
