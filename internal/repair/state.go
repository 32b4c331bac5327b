package repair

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/move/copyswitch"
	"github.com/rcm-cli/rcm/internal/move/rescue"
	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// State is what a plan is made from.
type State struct {
	discover.Cluster
	// Keys has the counts of every live node, outsiders too, but for the replicas that are in sync.
	Keys map[cluster.NodeID]slotstats.Counts
	// Hidden is the number of further keys on a replica, which it does not count by slot.
	Hidden map[cluster.NodeID]int64
	// Unreadable marks the nodes whose keys could not be saved before they are emptied.
	Unreadable map[cluster.NodeID]bool
	// AlwaysEligible marks the replicas that stand for election however old their data is.
	AlwaysEligible map[cluster.NodeID]bool
	// Refusing says why the target of a move takes no writes, and how to fix that.
	Refusing map[cluster.NodeID]advice.Text
	// FormerImporters maps the target of a move to the dead master that blocks it: see [slotstats.FormerImporter].
	FormerImporters map[cluster.NodeID]*cluster.Node
	// Strays holds what is known of each master's keys in the slots of other masters.
	Strays map[cluster.NodeID]Strays
	// NoDeletions marks the masters whose counters show that no client has deleted a key since they got slots.
	NoDeletions map[cluster.NodeID]bool
	Leftovers   copyswitch.Leftovers
	// Facts is what the gates need. It is read only if a step has a gate.
	Facts   gate.Facts
	History History
}

// Strays is the evidence that a master's stray keys would not bring back keys that clients have deleted.
type Strays struct {
	// Moved says that, by the master's command counters, all of them came from a move.
	Moved bool
	// Twins counts those whose names the slot's owner has too. It is not read if Moved is set.
	Twins slotstats.Counts
}

// History is what the earlier rounds of this run saw. It improves the layout, and no key's safety depends on it.
type History struct {
	// Displaced holds the masters that withdrew before a rejoin, with the slots that they had as members.
	Displaced map[cluster.NodeID]cluster.SlotSet
	// Saved holds the replicas whose keys have been saved or given up.
	Saved []cluster.NodeID
	// LostNode says that the cluster lacked a node.
	LostNode bool
}

// Foreign returns each live master's key counts in the slots that it does not claim.
func (s State) Foreign() map[cluster.NodeID]slotstats.Counts {
	foreign := map[cluster.NodeID]slotstats.Counts{}
	for _, master := range s.LiveMasters() {
		foreign[master.ID] = slotstats.Within(s.Keys[master.ID], s.slotsWithKeys(master).Minus(master.Slots))
	}
	return foreign
}

func (s State) total(node *cluster.Node) int64 {
	if _, counted := s.Keys[node.ID]; !counted {
		return node.Info.Keys()
	}
	return s.keysIn(node, cluster.AllSlots()) + s.Hidden[node.ID]
}

func (s State) keysIn(node *cluster.Node, slots cluster.SlotSet) (keys int64) {
	for slot, count := range s.Keys[node.ID] {
		if slots.Has(slot) {
			keys += count
		}
	}
	return keys
}

func (s State) slotsWithKeys(node *cluster.Node) cluster.SlotSet {
	return slotstats.Slots(s.Keys[node.ID])
}

func (s State) unserved() cluster.SlotSet { return cluster.AllSlots().Minus(slotsOf(s.LiveMasters())) }

func slotsOf(masters []*cluster.Node) cluster.SlotSet {
	return list.Union(masters, func(n *cluster.Node) cluster.SlotSet { return n.Slots })
}

func (s State) hasLostNode() bool {
	return s.History.LostNode || len(s.Reachable()) < len(s.Nodes) || !s.unserved().IsZero() && !health.IsBlank(s.Snapshot)
}

func isUnreachable(node *cluster.Node) bool { return !node.Reachable() }

func isReady(node *cluster.Node) bool { return nodestate.Of(node) == nodestate.Ready }

func (s State) readyReplicas(master cluster.NodeID) []*cluster.Node {
	return list.Filter(s.Replicas(master), isReady)
}

func isDownOnlyForRcm(node *cluster.Node) bool {
	return nodestate.Of(node) == nodestate.Down && discover.HasLink(&node.Member)
}

func isDead(node *cluster.Node) bool {
	return nodestate.Of(node) == nodestate.Down && !isDownOnlyForRcm(node) || nodestate.MayBeGone(node)
}

// isInSync reports whether a replica is linked to its master, through any replicas between them.
func isInSync(s *cluster.Snapshot, replica *cluster.Node) bool {
	root := health.RootMaster(s, replica)
	return replica.IsReplica() && root != nil && root.Reachable() &&
		replica.Info["master_link_status"] == "up" && replica.Info["master_replid"] == root.Info["master_replid"]
}

func liveReplicas(s *cluster.Snapshot, master *cluster.Node) []*cluster.Node {
	return list.Filter(s.Replicas(master.ID), (*cluster.Node).Reachable)
}

func outsiderNodes(c discover.Cluster) []*cluster.Node {
	return list.Map(c.Outsiders, func(o discover.Outsider) *cluster.Node { return o.Node })
}

// Find discovers the cluster, and waits for the needed nodes that are loading or busy.
func (r *Repairer) Find(ctx context.Context) (c discover.Cluster, err error) {
	waitErr := r.wait().While(ctx, func() (cause string) {
		c, err = r.find(ctx)
		return r.causeToWait(c, err)
	})
	return c, cmp.Or(waitErr, err)
}

// ReadState is [Repairer.Find], followed by a count of the keys. It changes nothing.
func (r *Repairer) ReadState(ctx context.Context) (state State, err error) {
	waitErr := r.wait().While(ctx, func() (cause string) {
		state.Cluster, err = r.find(ctx)
		cause = r.causeToWait(state.Cluster, err)
		if err == nil {
			if state, err = r.count(ctx, state.Cluster); cluster.Transient(err) {
				return err.Error()
			}
		}
		return cause
	})
	return state, cmp.Or(waitErr, err)
}

func (r *Repairer) wait() nodestate.Wait { return nodestate.Wait{Needs: r.Options.needs, Note: r.Note} }

// find looks a few times if it sees a state that often lasts only a moment: two owners during
// a failover, or a dead node that shows as linked while a peer tries to connect to it.
func (r *Repairer) find(ctx context.Context) (c discover.Cluster, err error) {
	triesLeft := 5
	err = poll.Schedule{Interval: 30 * time.Millisecond}.Retry(ctx, func(time.Duration) (bool, error) {
		if c, err = r.Finder.Find(ctx); err != nil {
			return false, err
		}
		triesLeft--
		_, contested := health.Coverage(c.Snapshot)
		return triesLeft > 0 && (!contested.IsZero() || slices.ContainsFunc(c.Nodes, isDownOnlyForRcm)), nil
	})
	return c, err
}

func (r *Repairer) causeToWait(c discover.Cluster, err error) string {
	others := slices.Concat(c.Unanswered, outsiderNodes(c))
	if node, found := list.Find(others, func(n *cluster.Node) bool { return nodestate.Of(n).Transient() }); found {
		return fmt.Sprint(node, " ", nodestate.Of(node))
	}
	return r.wait().Cause(c.Snapshot, err)
}

func (r *Repairer) count(ctx context.Context, c discover.Cluster) (state State, err error) {
	state = State{
		Cluster: c, History: r.history, Refusing: map[cluster.NodeID]advice.Text{}, FormerImporters: map[cluster.NodeID]*cluster.Node{},
		Keys: map[cluster.NodeID]slotstats.Counts{}, Hidden: map[cluster.NodeID]int64{}, Unreadable: map[cluster.NodeID]bool{},
		AlwaysEligible: map[cluster.NodeID]bool{},
	}
	r.askTargets(ctx, state)
	needsCount := func(n *cluster.Node) bool { return isReady(n) && !isInSync(c.Snapshot, n) }
	mayJoin := func(n *cluster.Node) bool { return isReady(n) && discover.IsAlone(n) }
	nodes := slices.Concat(c.Filter(needsCount), list.Filter(outsiderNodes(c), mayJoin))
	_, contested := health.Coverage(c.Snapshot)
	var mu sync.Mutex
	if err := list.DoAtOnce(nodes, func(node *cluster.Node) error {
		counts, hidden, err := slotstats.All(ctx, r.Client.Conn(node), node, rescue.ReadableSlots(node))
		mayBeEmptied := node.IsReplica() || c.Node(node.ID) == nil || !node.Slots.Intersect(contested).IsZero() ||
			slices.ContainsFunc(c.Replicas(node.ID), needsCount)
		readable := mayBeEmptied && len(counts) > 0 && rescue.CanRead(ctx, r.Client, node)
		eligible := node.IsReplica() && r.isAlwaysEligible(ctx, node)
		mu.Lock()
		defer mu.Unlock()
		state.AlwaysEligible[node.ID] = eligible
		state.Keys[node.ID], state.Hidden[node.ID], state.Unreadable[node.ID] = counts, hidden, !readable
		return err
	}); err != nil {
		return state, fmt.Errorf("cannot count the keys: %w", err)
	}
	if state.Leftovers, err = copyswitch.FindLeftovers(ctx, r.Client, c.Snapshot, cluster.AllSlots()); err != nil {
		return state, fmt.Errorf("cannot look for what a move has left: %w", err)
	}
	if err := r.readStrays(ctx, &state); err != nil {
		return state, fmt.Errorf("cannot compare the stray keys: %w", err)
	}
	if slices.ContainsFunc(NewPlan(state, r.Options).Steps, Step.needsFacts) {
		state.Facts, err = r.operator().ReadFacts(ctx, slices.Concat(nodes, c.Filter(func(n *cluster.Node) bool { return isInSync(c.Snapshot, n) }))...)
	}
	return state, err
}

// isAlwaysEligible assumes the servers' default where CONFIG is denied.
func (r *Repairer) isAlwaysEligible(ctx context.Context, replica *cluster.Node) bool {
	const factor = "cluster-replica-validity-factor"
	settings, _ := r.Client.Conn(replica).Config(ctx, factor)
	return settings[factor] == "0"
}

// askTargets records what keeps the targets of open moves from finishing them. It ignores
// errors, since the mover makes the same checks and reports them.
func (r *Repairer) askTargets(ctx context.Context, state State) {
	named := map[cluster.NodeID]bool{}
	for _, master := range state.LiveMasters() {
		for _, id := range master.View.Migrating {
			if target := state.Node(id); target != nil {
				named[cmp.Or(target.MasterID, id)] = true
			}
		}
	}
	for _, target := range list.Filter(state.LiveMasters(), func(n *cluster.Node) bool { return named[n.ID] }) {
		if refusal, refuses := errors.AsType[*nodestate.WriteRefusal](nodestate.CheckWritable(ctx, r.Client, target)); refuses {
			state.Refusing[target.ID] = advice.Textf("%v; %s", refusal, refusal.Remedy(state.Entry))
		}
		state.FormerImporters[target.ID], _ = slotstats.FormerImporter(ctx, r.Client.Conn(target), state.Snapshot, target)
	}
}

// readStrays looks for evidence that the keys in other masters' slots were not deleted by clients.
func (r *Repairer) readStrays(ctx context.Context, state *State) error {
	state.Strays, state.NoDeletions = map[cluster.NodeID]Strays{}, map[cluster.NodeID]bool{}
	if r.Options.Search {
		return nil
	}
	masters := list.Filter(state.LiveMasters(), isReady)
	for _, holder := range masters {
		held := state.slotsWithKeys(holder)
		var strays Strays
		var err error
		if foreign := held.Minus(holder.Slots); !foreign.IsZero() {
			strays.Moved, err = slotstats.WasMoveTarget(ctx, r.Client.Conn(holder), foreign.Intersect(holder.View.Open()).Len(), state.keysIn(holder, foreign))
		}
		if err == nil && !strays.Moved {
			strays.Twins, err = r.countTwins(ctx, state.Snapshot, holder, held)
		}
		if err != nil {
			return err
		}
		state.Strays[holder.ID] = strays
	}
	for i, none := range cluster.AskAll(masters, func(n *cluster.Node) bool { return r.hasNoDeletions(ctx, n) }) {
		state.NoDeletions[masters[i].ID] = none
	}
	return nil
}

// hasNoDeletions reports whether a master's command counters show no deletion. The counters must also show
// an ADDSLOTS, which proves that no restart or reset has cleared them since the master got its slots.
func (r *Repairer) hasNoDeletions(ctx context.Context, master *cluster.Node) bool {
	stats, _ := r.Client.Conn(master).Info(ctx, "commandstats")
	ranAny := func(commands ...string) bool {
		return slices.ContainsFunc(commands, func(command string) bool { return stats.IntPart("cmdstat_"+command, "calls") > 0 })
	}
	// Before Redis 7, subcommands are counted together.
	return ranAny("cluster|addslots", "cluster|addslotsrange", "cluster") &&
		!ranAny("del", "delex", "delifeq", "unlink", "getdel", "flushall", "flushdb")
}

// countTwins counts the holder's keys in other masters' slots whose names the owner has too.
func (r *Repairer) countTwins(ctx context.Context, s *cluster.Snapshot, holder *cluster.Node, slots cluster.SlotSet) (slotstats.Counts, error) {
	// GETKEYSINSLOT has no cursor, and a longer listing would stall the server. Keys beyond it count as having no twin.
	const slotsPerPipeline, longestListing = 16, 16384
	twins := slotstats.Counts{}
	for _, owner := range list.Filter(s.LiveMasters(), func(n *cluster.Node) bool { return n != holder && isReady(n) }) {
		shared := slots.Intersect(owner.Slots)
		slots = slots.Minus(shared)
		for chunk := range slices.Chunk(slices.Collect(shared.All()), slotsPerPipeline) {
			listings := list.Map(chunk, func(slot cluster.Slot) cluster.Command { return slotstats.ListCommand(slot, longestListing) })
			for _, database := range slotstats.Databases(holder) {
				held, served := r.Client.Conn(holder).Database(database).Pipeline(ctx, listings...), r.Client.Conn(owner).Database(database).Pipeline(ctx, listings...)
				if err := slices.Concat(held, served).Err(); err != nil {
					return nil, err
				}
				for i, slot := range chunk {
					twins[slot] += countCommon(held[i].Strings(), served[i].Strings())
				}
			}
		}
	}
	return twins, nil
}

func countCommon(a, b []string) (common int64) {
	slices.Sort(b)
	for _, name := range a {
		if _, found := slices.BinarySearch(b, name); found {
			common++
		}
	}
	return common
}
