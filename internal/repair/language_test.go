package repair

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// scenario is a cluster in the making. testdata/repair/README.md has its language.
type scenario struct {
	members  []cluster.Member
	outside  []cluster.NodeID
	edits    []func(*cluster.View)
	silent   []cluster.NodeID
	failures map[cluster.NodeID]error
	info     map[cluster.NodeID]cluster.Info
	unsaving []cluster.NodeID

	state         State
	options       Options
	checks        bool
	writeRefusals []*nodestate.WriteRefusal
}

type fataler interface{ Fatalf(string, ...any) }

func planScenario(t fataler, description string) (State, Plan) {
	sc := parseScenario(t, description)
	return sc.state, NewPlan(sc.state, sc.options)
}

func parseScenario(t fataler, description string) *scenario {
	sc := &scenario{info: map[cluster.NodeID]cluster.Info{}, failures: map[cluster.NodeID]error{}, state: State{
		Keys: map[cluster.NodeID]slotstats.Counts{}, Refusing: map[cluster.NodeID]advice.Text{}, Unreadable: map[cluster.NodeID]bool{},
		Strays: map[cluster.NodeID]Strays{}, NoDeletions: map[cluster.NodeID]bool{},
		Hidden: map[cluster.NodeID]int64{}, AlwaysEligible: map[cluster.NodeID]bool{}, History: History{Displaced: map[cluster.NodeID]cluster.SlotSet{}},
	}}
	sc.state.At = map[cluster.NodeID]cluster.Address{}
	if !strings.Contains(description, "start afresh") {
		description = "a joins\nb joins\nc joins\na owns 0-5460\nb owns 5461-10922\nc owns 10923-16383\n" + description
	}
	for line := range strings.Lines(description) {
		if words := strings.Fields(line); len(words) > 0 && words[0] != "#" {
			if err := sc.read(cluster.NodeID(words[0]), words[1], append(words[2:], "", "")); err != nil {
				t.Fatalf("%q: %v", line, err)
			}
		}
	}
	sc.observe()
	return sc
}

func (sc *scenario) viewOf(id cluster.NodeID) *cluster.View {
	view := &cluster.View{Self: id, Members: slices.Clone(sc.members), Migrating: map[cluster.Slot]cluster.NodeID{}, Importing: map[cluster.Slot]cluster.NodeID{}}
	if slices.Contains(sc.outside, id) {
		view.Members = []cluster.Member{newMember(id, 0)}
	}
	for _, edit := range sc.edits {
		edit(view)
	}
	return view
}

func (sc *scenario) observe() {
	var views []*cluster.View
	for _, member := range sc.members {
		if !slices.Contains(sc.silent, member.ID) {
			views = append(views, sc.viewOf(member.ID))
			sc.state.Given = append(sc.state.Given, member.Address)
		}
	}
	if len(sc.state.At)+len(sc.outside)+len(sc.state.Unanswered) == 0 {
		sc.state.Given = nil
	}
	sc.state.Snapshot = cluster.NewSnapshot(views[0], views[1:]...)
	nodes := slices.Clone(sc.state.Nodes)
	for _, id := range sc.outside {
		view := sc.viewOf(id)
		node := &cluster.Node{Member: *view.Own(), View: view}
		nodes, sc.state.Outsiders = append(nodes, node), append(sc.state.Outsiders, discover.Outsider{Node: node, Given: true})
		sc.state.Given = append(sc.state.Given, node.Address)
	}
	for i, address := range sc.state.Given {
		if at, moved := sc.state.At[cluster.NodeID(address.Host)]; moved {
			sc.state.Given[i] = at
		}
	}
	for _, node := range nodes {
		if err := sc.failures[node.ID]; err != nil {
			node.Err = &cluster.CommandError{Err: err}
		}
		node.Info = sc.infoOf(node.ID)
		node.Info["db0"] = fmt.Sprint("keys=", sc.state.keysIn(node, cluster.AllSlots()))
		if slices.Contains(sc.unsaving, node.ID) {
			sc.writeRefusals = append(sc.writeRefusals, &nodestate.WriteRefusal{Node: node, Cause: nodestate.SaveFailed})
		}
	}
}

func (sc *scenario) infoOf(id cluster.NodeID) cluster.Info {
	if sc.info[id] == nil {
		sc.info[id] = cluster.Info{}
	}
	return sc.info[id]
}

func newMember(id cluster.NodeID, epoch int) cluster.Member {
	return cluster.Member{ID: id, Address: cluster.Address{Host: string(id), Port: 7000}, Flags: cluster.FlagMaster, Epoch: uint64(epoch), Linked: true}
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
	member := (&cluster.View{Members: sc.members}).Member(id)
	if edit := viewEdit(verb, slots, args); edit != nil {
		sc.edits = append(sc.edits, func(view *cluster.View) {
			if view.Self == id {
				edit(view)
			}
		})
		return nil
	}
	switch verb {
	case "afresh":
	case "joins":
		sc.members = append(sc.members, newMember(id, len(sc.members)+1))
	case "appears":
		sc.outside = append(sc.outside, id)
	case "replicates":
		member.Flags, member.MasterID = cluster.FlagReplica, cluster.NodeID(args[0])
	case "owns":
		assign(sc.members, slots, id)
	case "owned":
		sc.state.History.Displaced[id] = slots
	case "holds":
		if sc.state.Keys[id] == nil {
			sc.state.Keys[id] = slotstats.Counts{}
		}
		for slot := range slots.All() {
			sc.state.Keys[id][slot], _ = strconv.ParseInt(args[1], 10, 64)
		}
	case "received":
		sc.state.Strays[id] = Strays{Moved: true}
	case "shares":
		twins := slotstats.Counts{}
		for slot := range slots.All() {
			twins[slot], _ = strconv.ParseInt(args[1], 10, 64)
		}
		sc.state.Strays[id] = Strays{Twins: twins}
	case "deleted":
		sc.state.NoDeletions[id] = args[0] == "nothing"
	case "dies":
		member.Flags, member.Linked, sc.silent = member.Flags|cluster.FlagFailed, false, append(sc.silent, id)
	case "vanishes":
		member.Flags, member.Linked, member.Address, sc.silent = member.Flags|cluster.FlagNoAddress, false, cluster.Address{}, append(sc.silent, id)
	case "hides":
		sc.silent = append(sc.silent, id)
	case "answers":
		sc.failures[id] = cluster.Refusal(args[0] + " ...")
		if member == nil {
			sc.state.Unanswered = append(sc.state.Unanswered, &cluster.Node{Member: cluster.Member{Address: newMember(id, 0).Address}, Err: sc.failures[id]})
		}
	case "hangs":
		sc.failures[id] = cluster.ErrNoReply
	case "refuses":
		sc.state.Refusing[id], sc.unsaving = advice.Textf("%s refuses writes", id), append(sc.unsaving, id)
	case "conceals":
		sc.state.Keys[id] = slotstats.Counts{}
		sc.state.Hidden[id], _ = strconv.ParseInt(args[0], 10, 64)
	case "withholds":
		sc.state.Unreadable[id] = true
	case "stands":
		sc.state.AlwaysEligible[id] = true
	case "moves":
		member.Linked, sc.state.At[id] = false, cluster.Address{Host: args[0], Port: 7000}
	case "reports":
		sc.infoOf(id)[args[0]] = args[1]
	default:
		return sc.readFlag(verb)
	}
	return nil
}

// viewEdit returns nil unless the verb changes one node's view.
func viewEdit(verb string, slots cluster.SlotSet, args []string) func(*cluster.View) {
	first, second := cluster.NodeID(args[0]), cluster.NodeID(args[1])
	mark := func(markers map[cluster.Slot]cluster.NodeID) {
		for slot := range slots.All() {
			markers[slot] = second
		}
	}
	return map[string]func(*cluster.View){
		"credits":  func(v *cluster.View) { assign(v.Members, slots, second) },
		"migrates": func(v *cluster.View) { mark(v.Migrating) },
		"imports":  func(v *cluster.View) { mark(v.Importing) },
		"forgets": func(v *cluster.View) {
			v.Members = slices.DeleteFunc(v.Members, func(m cluster.Member) bool { return m.ID == first })
		},
		"loses": func(v *cluster.View) {
			entry := v.Member(first)
			entry.Flags, entry.Linked, entry.Address = entry.Flags|cluster.FlagNoAddress, false, cluster.Address{}
		},
		"knows": func(v *cluster.View) { v.Members = append(v.Members, newMember(first, 0)) },
		"greets": func(v *cluster.View) {
			v.Members = append(v.Members, cluster.Member{ID: "made-up", Address: newMember(first, 0).Address, Flags: cluster.FlagHandshake})
		},
		"epoch": func(v *cluster.View) { v.Own().Epoch, _ = strconv.ParseUint(args[0], 10, 64) },
		"leads": func(v *cluster.View) { v.Own().Flags, v.Own().MasterID = cluster.FlagMaster, "" },
	}[verb]
}

func (sc *scenario) readFlag(name string) error {
	flag := map[string]*bool{
		"too": &sc.checks, "--rescue-strays": &sc.options.RescueStrays, "--search-multiple-owners": &sc.options.Search,
		"--forget-dead": &sc.options.Forget, "--fix-with-unreachable-masters": &sc.options.Abandon,
	}[name]
	if flag == nil {
		return errors.New("there is no such verb")
	}
	*flag = true
	return nil
}
