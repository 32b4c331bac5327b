// Package backup writes and verifies backups: an RDB file for each shard and
// nodes.json, both as redis-cli writes them, and a manifest with checksums.
package backup

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// NodesFile is the name of the list of nodes, beside the RDB files.
const NodesFile = "nodes.json"

const (
	manifestFile  = "manifest.json"
	formatName    = "rcm-backup"
	formatVersion = 1
)

// Manifest lists every file of a complete backup. Fields may be added within a version.
type Manifest struct {
	Format  string      `json:"format"`
	Version int         `json:"version"`
	Created time.Time   `json:"created"`
	Partial []risk.Code `json:"partial,omitempty"` // the risks that were accepted when the backup was made
	Files   []File      `json:"files"`
}

// File is one file of a backup. Only an RDB file has a server, a time and keys.
type File struct {
	Name   string        `json:"name"`
	Size   int64         `json:"size"`
	SHA256 string        `json:"sha256"`
	Server string        `json:"server,omitempty"`
	Taken  time.Time     `json:"taken,omitzero"` // when the server forked
	Keys   map[int]int64 `json:"keys,omitempty"` // in each database, shortly before the snapshot
}

// node is an element of nodes.json.
type node struct {
	Name          cluster.NodeID                  `json:"name"`
	Host          string                          `json:"host"`
	Port          int                             `json:"port"`
	Replicate     *cluster.NodeID                 `json:"replicate"`
	Slots         [][]int                         `json:"slots"` // [first, last] or [slot]
	SlotsCount    int                             `json:"slots_count"`
	Flags         string                          `json:"flags"`
	CurrentEpoch  uint64                          `json:"current_epoch"`
	ClusterErrors int                             `json:"cluster_errors,omitempty"`
	Migrating     map[cluster.Slot]cluster.NodeID `json:"migrating,omitempty"`
	Importing     map[cluster.Slot]cluster.NodeID `json:"importing,omitempty"`
}

func describe(n *cluster.Node, slots cluster.SlotSet, problems int) node {
	described := node{
		Name: n.ID, Host: n.Address.Host, Port: n.Address.Port, Slots: [][]int{}, SlotsCount: slots.Len(),
		Flags: "master", CurrentEpoch: n.Epoch, ClusterErrors: problems,
		Migrating: n.View.Migrating, Importing: n.View.Importing,
	}
	if n.IsReplica() {
		described.Flags, described.Replicate = "slave", &n.MasterID
	}
	for _, r := range slots.Ranges() {
		described.Slots = append(described.Slots, []int{int(r.First), int(r.Last)}[:min(r.Len(), 2)])
	}
	return described
}

// fileName is the one that redis-cli gives to the node's RDB file. For valkey-cli, the product is "valkey".
func (n node) fileName(product string) string {
	// A node may announce any text as its host.
	return strings.NewReplacer("/", "_", `\`, "_").Replace(fmt.Sprintf("%s-node-%s-%d-%s.rdb", product, n.Host, n.Port, n.Name))
}

func (n node) slots() (owned, migrating, importing cluster.SlotSet, err error) {
	owned, err = slotsIn(n.Slots)
	open := func(peers map[cluster.Slot]cluster.NodeID) cluster.SlotSet {
		slots := slices.Collect(maps.Keys(peers))
		if len(slots) > 0 && slices.Max(slots) >= cluster.SlotCount {
			err = fmt.Errorf("%d is not a slot", slices.Max(slots))
			return cluster.SlotSet{}
		}
		return cluster.SlotsOf(slots...)
	}
	migrating, importing = open(n.Migrating), open(n.Importing)
	return owned, migrating, importing, err
}

func slotsIn(ranges [][]int) (cluster.SlotSet, error) {
	var parsed []cluster.SlotRange
	for _, r := range ranges {
		if len(r) > 2 {
			return cluster.SlotSet{}, fmt.Errorf("a range of slots has %d numbers", len(r))
		}
		if len(r) == 0 || r[0] < 0 || r[0] > r[len(r)-1] || r[len(r)-1] >= cluster.SlotCount {
			return cluster.SlotSet{}, fmt.Errorf("%v is not a range of slots", r)
		}
		parsed = append(parsed, cluster.SlotRange{First: cluster.Slot(r[0]), Last: cluster.Slot(r[len(r)-1])})
	}
	return cluster.SlotsIn(parsed...), nil
}

// The risks of making or restoring a backup that may lack keys.
const (
	slotsMissing    risk.Code = "slots-missing"
	importerMissing risk.Code = "importer-missing"
	slotsContested  risk.Code = "slots-contested"
	movesUnchecked  risk.Code = "moves-unchecked"
)

type coverage struct {
	shards []*Shard
	// The orphaned slots are migrating to a node that has no shard in the backup.
	unowned, contested, orphaned, open cluster.SlotSet
}

// cover reads a list of nodes, and returns a shard for each master in it.
func cover(nodes []node) (c coverage, err error) {
	masters := list.Filter(nodes, func(n node) bool { return n.Replicate == nil })
	shardOf := map[cluster.NodeID]*Shard{}
	migrating := make([]cluster.SlotSet, len(masters))
	var owned cluster.SlotSet
	for i, n := range masters {
		shard := &Shard{master: n}
		c.shards, shardOf[n.Name] = append(c.shards, shard), shard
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
	ranked := slices.Clone(c.shards)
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
	add(slotsMissing, c.unowned, "the backup has no snapshot of an owner of %s, and so may lack any key there")
	add(importerMissing, c.orphaned, "the backup has no snapshot of the node that was importing %s, and so may lack the keys that had moved there")
	add(slotsContested, c.contested, "several masters claimed %s, so a restore drops the values that differ from those of the master with the highest epoch")
	if !movesChecked {
		add(movesUnchecked, c.open, "a move had begun in %s, and nothing shows that no key moved between the snapshots, which would leave it in neither")
	}
	return risks
}
