package view

import (
	"slices"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

type placedNode struct {
	Node
	Zone string `json:"zone,omitempty"`
}

// PlacedShard is a shard of a layout.
type PlacedShard struct {
	Master   placedNode      `json:"master"`
	Slots    cluster.SlotSet `json:"slots"`
	Replicas []placedNode    `json:"replicas"`
}

// CreatePlan is the layout of a new cluster.
type CreatePlan struct {
	Stage  membership.Stage `json:"stage"`
	Shards []PlacedShard    `json:"shards"`

	SharesHost bool `json:"-"`
}

// CreatePlanOf returns the view of a plan.
func CreatePlanOf(plan *membership.CreatePlan, zones placement.Zones) CreatePlan {
	view := CreatePlan{Stage: plan.Stage, SharesHost: slices.ContainsFunc(plan.Missed, func(r placement.Risk) bool { return r.Kind == placement.SharedHost })}
	for _, shard := range plan.Shards {
		view.Shards = append(view.Shards, placedShard(shard.Master, shard.Slots, shard.Replicas, zones))
	}
	return view
}

func placedShard(master *cluster.Node, slots cluster.SlotSet, replicas []*cluster.Node, zones placement.Zones) PlacedShard {
	placed := func(n *cluster.Node) placedNode { return placedNode{nodeOf(n), zones.Node(n).Zone} }
	return PlacedShard{placed(master), slots, mapped(replicas, placed)}
}

// Outcome returns the result of carrying out the plan.
func (c CreatePlan) Outcome() Created {
	replicas := list.Sum(c.Shards, func(shard PlacedShard) int { return len(shard.Replicas) })
	return Created{Changed: c.Stage != membership.Made, Address: c.Shards[0].Master.Address, Masters: len(c.Shards), Replicas: replicas}
}

// Render implements [console.View].
func (c CreatePlan) Render(p *console.Page) {
	verb := map[membership.Stage]string{
		membership.NotStarted: "Create a", membership.HalfMade: "Finish a half-made", membership.Made: "These nodes are already a",
	}[c.Stage]
	p.Prosef("%s cluster of %s:", verb, c.Outcome().size())
	renderLayout(p, c.Shards, nil)
}

func renderLayout(p *console.Page, shards []PlacedShard, spares []cluster.Address) {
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
	columns := []console.Column{{Title: "NODE"}, {Title: "ID"}, {Title: "ROLE", Optional: true}, {Title: "SLOTS"}, {Title: "ZONE", OmitEmpty: true}}
	p.Break()
	p.Table(columns, rows)
	p.Break()
}

// Created is a cluster that is ready.
type Created struct {
	Changed  bool            `json:"changed"`
	Address  cluster.Address `json:"address"`
	Masters  int             `json:"masters"`
	Replicas int             `json:"replicas"`
}

func (c Created) size() string { return twoCounts(c.Masters, "master", c.Replicas, "replica") }

// Render implements [console.View].
func (c Created) Render(p *console.Page) {
	if !c.Changed {
		p.Prosef("The cluster is ready; nothing was changed.")
		return
	}
	p.Prosef("The cluster is ready: %s, at %s.", c.size(), c.Address)
}

// SandboxPlan is the servers that a sandbox would have.
type SandboxPlan struct {
	Dir      string            `json:"dir"`
	Server   string            `json:"server"`
	Masters  []cluster.Address `json:"masters"`
	Replicas []cluster.Address `json:"replicas"`
	Spares   []cluster.Address `json:"spares"`
}

// Render implements [console.View].
func (s SandboxPlan) Render(p *console.Page) {
	p.Prosef("Start %s in %s:", s.Server, s.Dir)
	list := func(role string, addresses []cluster.Address) {
		if len(addresses) > 0 {
			p.Labelled(console.Plain, "  ", phrase.Count(len(addresses), role)+" at "+phrase.List(addresses))
		}
	}
	list("master", s.Masters)
	list("replica", s.Replicas)
	list("spare", s.Spares)
}

// Sandbox is a sandbox that is ready.
type Sandbox struct {
	Dir     string            `json:"dir"`
	Server  string            `json:"server"`
	Address cluster.Address   `json:"address"`
	Shards  []PlacedShard     `json:"shards"`
	Spares  []cluster.Address `json:"spares"`
	OwnDir  bool              `json:"-"` // the user chose Dir
}

// Render implements [console.View].
func (s Sandbox) Render(p *console.Page) {
	renderLayout(p, s.Shards, s.Spares)
	p.Prosef("The sandbox is ready. Its logs are in %s.", s.Dir)
	if len(s.Shards) > 0 {
		p.Linef("  Look at it:  %s", advice.Run("info", s.Address))
	}
	down := advice.Command{Name: "sandbox down"}
	if s.OwnDir {
		down.Args = []string{"--dir", s.Dir}
	}
	p.Linef("  End it:      %s", down)
}

// SandboxDown is the plan or result of stopping a sandbox.
type SandboxDown struct {
	Dir     string `json:"dir"`
	Servers int    `json:"servers"`
	Planned bool   `json:"-"`
}

// Render implements [console.View].
func (s SandboxDown) Render(p *console.Page) {
	switch {
	case s.Servers == 0:
		p.Prosef("No sandbox is running in %s.", s.Dir)
	case s.Planned:
		p.Prosef("Stop %s in %s and delete their files.", phrase.Count(s.Servers, "server"), s.Dir)
	default:
		p.Prosef("Stopped %s and deleted their files.", phrase.Count(s.Servers, "server"))
	}
}
