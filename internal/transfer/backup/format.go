// Package backup writes and verifies backups: an RDB file for each shard and
// nodes.json, both as redis-cli writes them, and a manifest with checksums.
package backup

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// The files beside the RDB files.
const (
	NodesFile    = "nodes.json"
	ManifestFile = "manifest.json"
)

const (
	formatName    = "rcm-backup"
	formatVersion = 1
)

// Manifest lists every file of a complete backup. Fields may be added within a version.
type Manifest struct {
	Format  string    `json:"format"`
	Version int       `json:"version"`
	Created time.Time `json:"created"`
	// Partial holds the risks that were accepted when the backup was made.
	Partial []risk.Code `json:"partial,omitempty"`
	Files   []File      `json:"files"`
}

// File is one file of a backup. Only an RDB file has a server, a time and keys.
type File struct {
	Name   string `json:"name"`
	Size   int64  `json:"size"`
	SHA256 string `json:"sha256"`
	Server string `json:"server,omitempty"`
	// Taken is when the master forked.
	Taken time.Time `json:"taken,omitzero"`
	// Keys is how many each database held shortly before the snapshot.
	Keys map[int]int64 `json:"keys,omitempty"`
}

// fileOf describes a master's snapshot, as far as that can be done beforehand.
func fileOf(master *cluster.Node) File {
	return File{Name: describe(master, master.Slots, 0).fileName("redis"), Server: master.Info.Version().String(), Keys: layout.KeysByDatabase(master.Info)}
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

// fileName is the name that redis-cli gives to the node's RDB file. The product is "redis", or
// "valkey" for valkey-cli.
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
