package backup

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// The risks of making or restoring a backup that may lack keys.
const (
	SlotsMissing    risk.Code = "slots-missing"
	ImporterMissing risk.Code = "importer-missing"
	SlotsContested  risk.Code = "slots-contested"
	MovesUnchecked  risk.Code = "moves-unchecked"
)

// coverage says which shards hold the keys of which slots.
type coverage struct {
	shards []Shard
	// The orphaned slots are migrating to a node that has no shard in the backup.
	unowned, contested, orphaned, open cluster.SlotSet
}

// cover reads a list of nodes, and returns a shard for each master in it.
func cover(nodes []node) (c coverage, err error) {
	masters := slices.DeleteFunc(slices.Clone(nodes), func(n node) bool { return n.Replicate != nil })
	c.shards = make([]Shard, len(masters))
	shardOf := map[cluster.NodeID]*Shard{}
	migrating := make([]cluster.SlotSet, len(masters))
	var owned cluster.SlotSet
	for i, n := range masters {
		shard := &c.shards[i]
		shard.master, shardOf[n.Name] = n, shard
		if shard.Slots, migrating[i], shard.Shared, err = n.slots(); err != nil {
			return c, fmt.Errorf("node %s: %w", n.Name.Short(), err)
		}
		c.contested, owned = c.contested.Union(owned.Intersect(shard.Slots)), owned.Union(shard.Slots)
		c.open = c.open.Union(migrating[i]).Union(shard.Shared)
	}
	c.unowned = cluster.AllSlots().Minus(owned)

	for _, n := range nodes { // a target that has failed over has left its keys to its successor
		if n.Replicate != nil {
			shardOf[n.Name] = shardOf[*n.Replicate]
		}
	}
	for i, n := range masters {
		for slot := range migrating[i].All() {
			if target := shardOf[n.Migrating[slot]]; target != nil {
				target.Shared = target.Shared.Union(cluster.SlotsOf(slot))
			} else {
				c.orphaned = c.orphaned.Union(cluster.SlotsOf(slot))
			}
		}
	}
	c.settleClaims()
	return c, nil
}

// settleClaims leaves each slot to the claim with the highest epoch, as the cluster would. Where
// nobody knows which file has a slot's keys, those of every file count.
func (c *coverage) settleClaims() {
	ranked := make([]*Shard, len(c.shards))
	for i := range ranked {
		ranked[i] = &c.shards[i]
	}
	slices.SortStableFunc(ranked, func(a, b *Shard) int { return cmp.Compare(b.master.CurrentEpoch, a.master.CurrentEpoch) })
	var taken cluster.SlotSet
	for _, shard := range ranked {
		outranked := shard.Slots.Intersect(taken)
		shard.Slots, taken = shard.Slots.Minus(outranked), taken.Union(shard.Slots)
		shard.Shared = shard.Shared.Union(outranked).Union(c.unowned).Union(c.orphaned).Minus(shard.Slots)
	}
}

// risks returns the gaps in the backup. movesChecked means that rcm has seen that no key moved between the snapshots.
func (c coverage) risks(movesChecked bool) (risks []risk.Risk) {
	add := func(code risk.Code, slots cluster.SlotSet, format string) {
		if !slots.IsZero() {
			risks = append(risks, risk.Risk{Code: code, Flag: risk.Partial, Subject: slots.String(), Message: fmt.Sprintf(format, phrase.Slots(slots))})
		}
	}
	add(SlotsMissing, c.unowned, "the backup has no snapshot of an owner of %s, and so may lack any key there")
	add(ImporterMissing, c.orphaned, "the backup has no snapshot of the node that was importing %s, and so may lack the keys that had moved there")
	add(SlotsContested, c.contested, "several masters claimed %s, so a restore drops the values that differ from those of the master with the highest epoch")
	if !movesChecked {
		add(MovesUnchecked, c.open, "a move had begun in %s, and nothing shows that no key moved between the snapshots, which would leave it in neither")
	}
	return risks
}
