package view

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Info describes a cluster shard by shard.
type Info struct {
	Shards     []infoShard   `json:"shards"` // by their lowest slot; empty ones last
	Unattached []infoReplica `json:"unattached"`
	Keys       int64         `json:"keys"`
	Errors     int           `json:"errors"` // as a check would count them
	Lock       *Lock         `json:"lock,omitempty"`

	Snapshot *cluster.Snapshot `json:"-"`
}

type infoShard struct {
	Master    infoNode        `json:"master"`
	Slots     cluster.SlotSet `json:"slots"`
	SlotCount int             `json:"slot_count"`
	Replicas  []infoReplica   `json:"replicas"`
}

// infoNode is what a node says of itself. What it does not say is zero.
type infoNode struct {
	Node
	Reachable   bool   `json:"reachable"`
	Keys        int64  `json:"keys"`
	MemoryBytes int64  `json:"memory_bytes"`
	MaxMemory   int64  `json:"maxmemory_bytes"`
	Version     string `json:"version"`
	Zone        string `json:"zone"`

	state nodestate.State
}

type infoReplica struct {
	infoNode
	Link     nodestate.Link `json:"link"`
	LagBytes int64          `json:"lag_bytes"`
}

// NewInfo returns the view of a cluster.
func NewInfo(report ops.CheckReport) Info {
	s := report.Snapshot
	shards := mapped(s.Masters(), func(master *cluster.Node) infoShard {
		return infoShard{infoNodeOf(master), master.Slots, master.Slots.Len(), infoReplicasOf(s, s.Replicas(master.ID))}
	})
	lowest := func(shard infoShard) cluster.Slot {
		for slot := range shard.Slots.All() {
			return slot
		}
		return cluster.SlotCount
	}
	slices.SortStableFunc(shards, func(a, b infoShard) int { return cmp.Compare(lowest(a), lowest(b)) })
	return Info{shards, infoReplicasOf(s, unattached(s)), KeysOn(s.Masters()), len(health.Errors(report.Findings)), LockOf(report.Holder), s}
}

func unattached(s *cluster.Snapshot) []*cluster.Node {
	return s.Filter(func(n *cluster.Node) bool {
		master := s.Node(n.MasterID)
		return !n.IsMaster() && (master == nil || !master.IsMaster())
	})
}

func infoNodeOf(n *cluster.Node) infoNode {
	return infoNode{
		state: nodestate.Of(n), Node: nodeOf(n), Reachable: n.Reachable(), Keys: n.Info.Keys(), MemoryBytes: n.Info.Int("used_memory"),
		MaxMemory: n.Info.Int("maxmemory"), Version: n.Info.Version().String(), Zone: n.Info["availability_zone"],
	}
}

func infoReplicasOf(s *cluster.Snapshot, nodes []*cluster.Node) []infoReplica {
	return mapped(nodes, func(node *cluster.Node) infoReplica {
		link, lag := nodestate.LinkOf(s, node)
		return infoReplica{infoNodeOf(node), link, lag}
	})
}

// Render implements [console.View].
func (i Info) Render(p *console.Page) {
	var rows [][]string
	var owners []cluster.SlotSet
	for _, shard := range i.Shards {
		mark := " "
		if shard.SlotCount > 0 {
			mark, owners = ownerMark(len(owners)), append(owners, shard.Slots)
		}
		rows = append(rows, shard.Master.row(p, mark+" ", humanize.Comma(int64(shard.SlotCount)), "", phrase.Ranges(shard.Slots)))
		for _, replica := range shard.Replicas {
			rows = append(rows, replica.row(p, "   ", "", replica.lag(), ""))
		}
	}
	for _, replica := range i.Unattached {
		rows = append(rows, replica.row(p, "?  ", "", replica.lag(), ""))
	}
	p.Table([]console.Column{
		{Title: "  ADDRESS"},
		{Title: "ID"},
		{Title: "SLOTS", Right: true},
		{Title: "KEYS", Right: true},
		{Title: "MEMORY", Right: true, Optional: true},
		{Title: "LAG", Right: true, Optional: true},
		{Title: "VERSION", Optional: true},
		{Title: "RANGES", Optional: true},
		{Title: "ZONE", Optional: true, OmitEmpty: true},
	}, rows)
	p.Break()
	renderSlotMap(p, owners)
	p.Break()
	p.Prosef("%s on %s, with %s.", phrase.Count(i.Keys, "key"), phrase.Count(len(i.Shards), "master"),
		phrase.Count(len(i.Snapshot.Nodes)-len(i.Shards), "replica"))
	i.Lock.Render(p)
	if i.Errors > 0 {
		p.Labelledf(console.Bad, "The cluster has "+phrase.Count(i.Errors, "error")+". ", "Run: %s", advice.Run("check", i.Snapshot.Entry))
	}
}

func (n infoNode) row(p *console.Page, prefix, slots, lag, ranges string) []string {
	id, keys, memory, version := n.ID.Short(), humanize.Comma(n.Keys), phrase.Bytes(n.MemoryBytes), strings.TrimPrefix(n.Version, "Redis ")
	if p.Verbose {
		id = string(n.ID)
	}
	if n.MemoryBytes == 0 {
		memory, version = "-", "-"
	}
	if n.state != nodestate.Ready {
		keys = map[nodestate.State]string{nodestate.Loading: "loading", nodestate.Busy: "busy", nodestate.Refusing: "refuses", nodestate.Down: "no answer"}[n.state]
	}
	return []string{prefix + n.String(), id, slots, keys, memory, lag, version, ranges, n.Zone}
}

func (r infoReplica) lag() string {
	switch r.Link {
	case nodestate.LinkUp:
		return phrase.Bytes(r.LagBytes)
	case nodestate.LinkUnknown:
		return "-"
	}
	return string(r.Link)
}

const (
	cellsPerRow = 64
	unowned     = -1
)

// ownerMark returns an owner's letter. Letters repeat in a large cluster, where the order tells them apart.
func ownerMark(owner int) string {
	const marks = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz"
	return string(marks[owner%len(marks)])
}

// renderSlotMap draws enough rows of letters that an owner of average size gets four.
func renderSlotMap(p *console.Page, owners []cluster.SlotSet) {
	const mostRows = 16
	rows := 1
	for rows < mostRows && rows*cellsPerRow < 4*len(owners) {
		rows *= 2
	}
	slotsPerCell := cluster.SlotCount / cellsPerRow / rows
	cells := mapCells(owners, slotsPerCell)
	colours := []console.Style{"36", "33", "35", "32", "34"}
	for row := range rows {
		first := row * cellsPerRow * slotsPerCell
		p.Write(console.Faint, fmt.Sprintf("%5d ", first))
		for _, owner := range cells[row*cellsPerRow:][:cellsPerRow] {
			if owner == unowned {
				p.Write(console.Bad, ".")
			} else {
				p.Write(colours[owner%len(colours)], ownerMark(owner))
			}
		}
		p.Styledf(console.Faint, " %d", first+cellsPerRow*slotsPerCell-1)
	}
	legend := fmt.Sprintf("A letter is the main owner of %d slots.", slotsPerCell)
	if slices.Contains(cells, unowned) {
		legend += " A dot has slots with no owner."
	}
	p.Styledf(console.Faint, "      %s", legend)
}

// mapCells returns who owns most of each cell. One unowned slot marks its whole cell, so that every gap shows.
func mapCells(owners []cluster.SlotSet, slotsPerCell int) []int {
	ownerOf := slices.Repeat([]int{unowned}, cluster.SlotCount)
	for owner, slots := range owners {
		for slot := range slots.All() {
			ownerOf[slot] = owner
		}
	}
	var cells []int
	for cell := range slices.Chunk(ownerOf, slotsPerCell) {
		shares, largest := map[int]int{}, cell[0]
		for _, owner := range cell {
			if shares[owner]++; shares[owner] > shares[largest] {
				largest = owner
			}
		}
		if shares[unowned] > 0 {
			largest = unowned
		}
		cells = append(cells, largest)
	}
	return cells
}
