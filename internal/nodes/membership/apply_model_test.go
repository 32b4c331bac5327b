package membership

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/rebalance"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// model is servers that exist only as data, and take steps as real ones do.
type model struct {
	servers map[cluster.Address]*modelServer
	// members is what the cluster knows, which includes the IDs that no server has any more.
	members map[cluster.NodeID]*modelServer
	ids     int
}

type modelServer struct {
	cluster.Member
	alone, dead, hasKeys bool
	otherCluster         []cluster.Member
}

func newModel() *model {
	return &model{servers: map[cluster.Address]*modelServer{}, members: map[cluster.NodeID]*modelServer{}}
}

// addressOf reads a name such as "a1".
func addressOf(name string) cluster.Address {
	port, _ := strconv.Atoi(name[1:])
	return cluster.Address{Host: fmt.Sprint("10.0.0.", name[0]-'a'+1), Port: port}
}

func nameOf(node *cluster.Node) string {
	host, _ := strconv.Atoi(node.Address.Host[len("10.0.0."):])
	return fmt.Sprintf("%c%d", 'a'+host-1, node.Address.Port)
}

// at returns the server at an address, and starts a blank one if there is none.
func (m *model) at(address cluster.Address) *modelServer {
	if m.servers[address] == nil {
		m.ids++
		m.servers[address] = &modelServer{alone: true, Member: cluster.Member{
			ID: cluster.NodeID(fmt.Sprintf("%08x%032x", m.ids, 0)), Address: address, Flags: cluster.FlagMaster, Linked: true,
		}}
	}
	return m.servers[address]
}

func (m *model) join(s, master *modelServer) {
	m.members[s.ID], s.alone = s, false
	if master != nil {
		s.Flags, s.MasterID, s.Slots = cluster.FlagReplica, master.ID, cluster.SlotSet{}
	}
}

// form makes shards, each with its master first. The first few have the slots.
func (m *model) form(shards [][]cluster.Address, withSlots int) {
	for i, shard := range shards {
		master := m.at(shard[0])
		if m.join(master, nil); i < withSlots {
			master.Slots = testbed.NewSketch(withSlots, 0)[i].Slots
		}
		for _, address := range shard[1:] {
			m.join(m.at(address), master)
		}
	}
}

func (s *modelServer) reset() {
	s.alone, s.Flags, s.MasterID = true, cluster.FlagMaster, ""
}

// renew gives a server a new ID, and leaves its peers with a dead member.
func (m *model) renew(s *modelServer) {
	s.dead = true
	delete(m.servers, s.Address)
	m.at(s.Address)
}

func (m *model) replicasOf(master cluster.NodeID) []*modelServer {
	return list.Filter(slices.Collect(maps.Values(m.members)), func(s *modelServer) bool { return s.MasterID == master && !s.dead })
}

func (m *model) node(s *modelServer, members []cluster.Member) *cluster.Node {
	node := &cluster.Node{Member: s.Member, View: &cluster.View{Self: s.ID, Members: members}, Info: cluster.Info{"run_id": string(s.ID)}}
	switch master := m.members[s.MasterID]; {
	case s.dead:
		return &cluster.Node{Member: s.Member, Err: &cluster.StrangerError{Want: s.ID}}
	case s.otherCluster != nil:
		node.View.Members, node.Info["cluster_state"] = s.otherCluster, "ok"
	case s.alone:
		node.View.Members = []cluster.Member{s.Member}
	case master != nil && !master.dead:
		node.Info["master_link_status"] = "up"
	}
	if s.hasKeys {
		node.Info["db0"] = "keys=3"
	}
	return node
}

// observe returns the cluster, or nil if there is none, and the servers at the addresses.
func (m *model) observe(addresses []cluster.Address) (s *cluster.Snapshot, servers []Candidate) {
	members := slices.SortedFunc(maps.Values(m.members), func(a, b *modelServer) int {
		return cmp.Or(list.OneIf(a.dead || a.alone)-list.OneIf(b.dead || b.alone), cmp.Compare(a.ID, b.ID))
	})
	entries := list.Map(members, func(s *modelServer) cluster.Member { return s.Member })
	if len(members) > 0 {
		s = SnapshotOf(list.Map(members, func(s *modelServer) *cluster.Node { return m.node(s, entries) })...)
	}
	return s, list.Map(addresses, func(a cluster.Address) Candidate { return Candidate{Given: a, Node: m.node(m.at(a), entries)} })
}

// movesOf plans the move as package ops does.
func movesOf(plan *ApplyPlan) (reshard.Plan, error) {
	weights := map[cluster.NodeID]float64{}
	for _, master := range plan.Drained {
		weights[master.ID] = 0
	}
	for _, shard := range plan.Shards {
		weights[shard.Owner.ID] = 1
	}
	return rebalance.Plan(plan.AtMove, rebalance.Options{Weights: weights, Threshold: 2})
}

// actions returns the changes that a run makes. It can be killed between any two.
func (m *model) actions(plan *ApplyPlan, moves reshard.Plan) (actions []func()) {
	now := func(n *cluster.Node) *modelServer { return m.at(n.Address) }
	for _, round := range plan.Rounds {
		for _, move := range list.Filter(moves.Moves, func(reshard.Move) bool { return round.Action == Move }) {
			actions = append(actions, func() {
				from, to := now(plan.AtMove.Node(move.From)), now(plan.AtMove.Node(move.To))
				from.Slots, to.Slots = from.Slots.Minus(move.Slots), to.Slots.Union(move.Slots)
			})
		}
		var forgets []func()
		for _, step := range round.Steps {
			switch old := m.members[step.Node.ID]; step.Action {
			case Join:
				actions = append(actions, func() { m.join(now(step.Node), nil) })
			case Replicate:
				actions = append(actions, func() { m.join(now(step.Node), now(step.Peer)) })
			case Promote, Rescue:
				actions = append(actions, func() { m.promote(now(step.Node)) })
			default:
				if step.Node.Reachable() {
					actions = append(actions, old.reset, func() { m.renew(old) })
				}
				forgets = append(forgets, func() { delete(m.members, old.ID) })
			}
		}
		actions = append(actions, forgets...)
	}
	return actions
}

func (m *model) promote(replica *modelServer) {
	old := m.members[replica.MasterID]
	replica.Flags, replica.MasterID, replica.Slots, old.Slots = cluster.FlagMaster, "", old.Slots, cluster.SlotSet{}
	for _, follower := range append(m.replicasOf(old.ID), old) {
		if !follower.dead {
			m.join(follower, replica)
		}
	}
}
