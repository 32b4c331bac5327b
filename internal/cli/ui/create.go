package ui

import (
	"slices"

	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// PlacedNode is a node and its zone, if it has one.
type PlacedNode struct {
	Node
	Zone string `json:"zone,omitempty"`
}

// PlacedShard is a shard of a layout.
type PlacedShard struct {
	Master   PlacedNode      `json:"master"`
	Slots    cluster.SlotSet `json:"slots"`
	Replicas []PlacedNode    `json:"replicas"`
}

// CreatePlan is the layout of a new cluster.
type CreatePlan struct {
	Stage  membership.Stage `json:"stage"`
	Shards []PlacedShard    `json:"shards"`

	sharesHost bool
}

// CreatePlanOf returns the view of a plan.
func CreatePlanOf(plan *membership.CreatePlan, zones placement.Zones) CreatePlan {
	view := CreatePlan{Stage: plan.Stage, sharesHost: slices.ContainsFunc(plan.Missed, func(r placement.Risk) bool { return r.Kind == placement.SharedHost })}
	placed := func(n *cluster.Node) PlacedNode { return PlacedNode{NodeOf(n), zones.Node(n).Zone} }
	for _, shard := range plan.Shards {
		view.Shards = append(view.Shards, PlacedShard{placed(shard.Master), shard.Slots, mapped(shard.Replicas, placed)})
	}
	return view
}

// Outcome returns the result of carrying out the plan.
func (c CreatePlan) Outcome() Created {
	created := Created{Changed: c.Stage != membership.Made, Masters: len(c.Shards), Address: c.Shards[0].Master.Address}
	for _, shard := range c.Shards {
		created.Replicas += len(shard.Replicas)
	}
	return created
}

// Render implements [View].
func (c CreatePlan) Render(p *Page) {
	verb := map[membership.Stage]string{
		membership.NotStarted: "Create a", membership.HalfMade: "Finish a half-made", membership.Made: "These nodes are already a",
	}[c.Stage]
	p.Prosef("%s cluster of %s:", verb, c.Outcome().size())
	p.layout(c.Shards, nil)
}

// layout adds a table of shards, and of nodes that have not joined.
func (p *Page) layout(shards []PlacedShard, spares []cluster.Address) {
	var rows [][]string
	for _, shard := range shards {
		rows = append(rows, []string{shard.Master.String(), shard.Master.ID.Short(), "master", phrase.Ranges(shard.Slots), shard.Master.Zone})
		for _, replica := range shard.Replicas {
			rows = append(rows, []string{"  " + replica.String(), replica.ID.Short(), "replica", "", replica.Zone})
		}
	}
	for _, spare := range spares {
		rows = append(rows, []string{spare.String(), "", "spare", "", ""})
	}
	columns := []Column{{Title: "NODE"}, {Title: "ID"}, {Title: "ROLE", Optional: true}, {Title: "SLOTS"}, {Title: "ZONE"}}
	if !slices.ContainsFunc(rows, func(row []string) bool { return row[4] != "" }) {
		columns = columns[:4]
	}
	p.Break()
	p.Table(columns, rows)
	p.Break()
}

// RenderClassic implements [ClassicView].
func (c CreatePlan) RenderClassic(p *Page) {
	p.Styledf(Strong, ">>> Performing hash slots allocation on %d nodes...", len(c.Shards)+c.Outcome().Replicas)
	for i, shard := range c.Shards {
		slots := shard.Slots.Ranges()[0]
		p.Linef("Master[%d] -> Slots %d - %d", i, slots.First, slots.Last)
	}
	for _, shard := range c.Shards {
		for _, replica := range shard.Replicas {
			p.Linef("Adding replica %s to %s", classicName(replica.Address), classicName(shard.Master.Address))
		}
	}
	if c.sharesHost {
		p.Styledf(Strong, ">>> Trying to optimize slaves allocation for anti-affinity")
		p.Styledf(Caution, "[WARNING] Some slaves are in the same host as their master")
	}
	for _, shard := range c.Shards {
		p.Linef("M: %s %s", shard.Master.ID, classicName(shard.Master.Address))
		p.Linef("   slots:[%s] (%d slots) master", shard.Slots, shard.Slots.Len())
	}
	for _, shard := range c.Shards {
		for _, replica := range shard.Replicas {
			p.Linef("S: %s %s", replica.ID, classicName(replica.Address))
			p.Linef("   replicates %s", shard.Master.ID)
		}
	}
}

// Created is a cluster that is ready.
type Created struct {
	Changed  bool            `json:"changed"`
	Address  cluster.Address `json:"address"`
	Masters  int             `json:"masters"`
	Replicas int             `json:"replicas"`
}

func (c Created) size() string { return twoCounts(c.Masters, "master", c.Replicas, "replica") }

// Render implements [View].
func (c Created) Render(p *Page) {
	if !c.Changed {
		p.Prosef("The cluster is ready; nothing was changed.")
		return
	}
	p.Prosef("The cluster is ready: %s, at %s.", c.size(), c.Address)
}

// RenderClassic implements [ClassicView]. redis-cli ends with a check and prints no summary.
func (Created) RenderClassic(*Page) {}
