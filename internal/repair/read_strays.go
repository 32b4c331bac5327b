package repair

import (
	"context"
	"slices"

	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// readStrays looks for evidence that the keys in other masters' slots were not deleted by clients.
func (r *Repairer) readStrays(ctx context.Context, state *State) error {
	state.Strays, state.NoDeletions = map[cluster.NodeID]Strays{}, map[cluster.NodeID]bool{}
	if r.Options.Search {
		return nil
	}
	masters := keep(state.LiveMasters(), isReady)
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

// hasNoDeletions is false if the counters cannot be read, or have begun since the master last got slots.
func (r *Repairer) hasNoDeletions(ctx context.Context, master *cluster.Node) bool {
	stats, _ := r.Client.Conn(master).Info(ctx, "commandstats")
	ranAny := func(commands ...string) bool {
		return slices.ContainsFunc(commands, func(command string) bool { return stats.IntPart("cmdstat_"+command, "calls") > 0 })
	}
	// Before Redis 7, subcommands are counted together.
	return ranAny("cluster|addslots", "cluster|addslotsrange", "cluster") &&
		!ranAny("del", "delex", "delifeq", "unlink", "getdel", "flushall", "flushdb")
}

// countTwins counts a master's keys in the slots that another master claims, and has keys of the same name in.
func (r *Repairer) countTwins(ctx context.Context, s *cluster.Snapshot, holder *cluster.Node, slots cluster.SlotSet) (slotstats.Counts, error) {
	// GETKEYSINSLOT has no cursor, and a longer listing would stall the server. A key that is not listed has no twin.
	const slotsPerPipeline, longestListing = 16, 16384
	twins := slotstats.Counts{}
	for _, owner := range keep(s.LiveMasters(), func(n *cluster.Node) bool { return n != holder && isReady(n) }) {
		shared := slots.Intersect(owner.Slots)
		slots = slots.Minus(shared)
		for chunk := range slices.Chunk(slices.Collect(shared.All()), slotsPerPipeline) {
			var listings []cluster.Command
			for _, slot := range chunk {
				listings = append(listings, slotstats.ListCommand(slot, longestListing))
			}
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
