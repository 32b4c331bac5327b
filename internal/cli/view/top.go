package view

import (
	"cmp"
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/inspect/top"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

type topView struct {
	Time     time.Time `json:"time"`
	Interval float64   `json:"interval_seconds"`
	Nodes    []topNode `json:"nodes"` // each master, and then its replicas
	Total    topLoad   `json:"total"` // of the figures that are known
	Moves    []topMove `json:"moves"`
	Lock     *Lock     `json:"lock,omitempty"`

	snapshot *cluster.Snapshot
}

type topNode struct {
	Node
	Role  string  `json:"role"`
	State string  `json:"state"`
	Error string  `json:"error,omitempty"`
	Load  topLoad `json:"load"`
	// Replication is nil for a master.
	Replication *topReplication `json:"replication"`
}

type topReplication struct {
	MasterID cluster.NodeID `json:"master_id"`
	Link     nodestate.Link `json:"link"`
	LagBytes *int64         `json:"lag_bytes"`
}

// topLoad is the figures of a node, or their sum. One that is not known is nil.
type topLoad struct {
	Operations *float64 `json:"ops_per_second"`
	BytesIn    *float64 `json:"input_bytes_per_second"`
	BytesOut   *float64 `json:"output_bytes_per_second"`
	Evictions  *float64 `json:"evictions_per_second"`
	HitRate    *float64 `json:"hit_rate"` // from 0 to 1; nil if no key was read
	Clients    *int64   `json:"clients"`
	Memory     *int64   `json:"memory_bytes"`
	MaxMemory  *int64   `json:"maxmemory_bytes"` // 0 for no limit
}

type topMove struct {
	From   Node            `json:"from"`
	To     Node            `json:"to"`
	Slots  cluster.SlotSet `json:"slots"`
	Atomic bool            `json:"atomic"`
}

// NewTop returns the view of a sample.
func NewTop(sample top.Sample, interval time.Duration) console.ScreenView {
	s := sample.Snapshot
	named := func(id cluster.NodeID) Node { return *cmp.Or(optionalNode(s.Node(id)), &Node{ID: id}) }
	return topView{
		Time: sample.Time.UTC().Truncate(time.Millisecond), Interval: interval.Seconds(), snapshot: s,
		Nodes: mapped(byShard(s), func(node *cluster.Node) topNode { return topNodeOf(sample, node) }),
		Total: topLoadOf(sample, s.Nodes...), Lock: LockOf(sample.Holder),
		Moves: mapped(sample.Moves, func(m top.Move) topMove { return topMove{named(m.Source), named(m.Target), m.Slots, m.Atomic} }),
	}
}

// byShard orders the nodes by address and not by slots, so that rows stay in place during a move.
// Replicas without a master come first, so that they do not appear to follow another.
func byShard(s *cluster.Snapshot) []*cluster.Node {
	nodes := unattached(s)
	for _, master := range s.Masters() {
		nodes = append(append(nodes, master), s.Replicas(master.ID)...)
	}
	return nodes
}

func topNodeOf(sample top.Sample, node *cluster.Node) topNode {
	states := map[nodestate.State]string{
		nodestate.Ready: "ready", nodestate.Loading: "loading", nodestate.Busy: "busy", nodestate.Refusing: "refuses", nodestate.Down: "no-answer",
	}
	row := topNode{Node: nodeOf(node), Role: "master", State: states[nodestate.Of(node)], Error: CauseOf(node.Err), Load: topLoadOf(sample, node)}
	if !node.IsMaster() {
		link, lag := nodestate.LinkOf(sample.Snapshot, node)
		row.Role, row.Replication = "replica", &topReplication{MasterID: node.MasterID, Link: link}
		if master := sample.Snapshot.Node(node.MasterID); link == nodestate.LinkUp && master != nil && master.Reachable() {
			row.Replication.LagBytes = &lag
		}
	}
	return row
}

func topLoadOf(sample top.Sample, nodes ...*cluster.Node) (load topLoad) {
	var sum top.Rates
	var clients, memory, maxMemory int64
	var measured, unlimited bool
	for _, node := range nodes {
		if node.Reachable() {
			load.Clients, load.Memory, load.MaxMemory = &clients, &memory, &maxMemory
			clients += node.Info.Int("connected_clients")
			memory += node.Info.Int("used_memory")
			maxMemory += node.Info.Int("maxmemory")
			unlimited = unlimited || node.Info.Int("maxmemory") == 0
		}
		if rates, ok := sample.Rates[node.ID]; ok {
			sum, measured = sum.Plus(rates), true
		}
	}
	if unlimited {
		maxMemory = 0
	}
	rounded := func(figure, parts float64) *float64 { return new(math.Round(figure*parts) / parts) }
	if measured {
		load.Operations, load.Evictions = rounded(sum.Commands, 100), rounded(sum.Evictions, 100)
		load.BytesIn, load.BytesOut = rounded(sum.BytesIn, 1), rounded(sum.BytesOut, 1)
	}
	if reads := sum.Hits + sum.Misses; reads > 0 {
		load.HitRate = rounded(sum.Hits/reads, 10_000)
	}
	return load
}

func (t topView) Render(p *console.Page) {
	t.renderTable(p)
	t.renderNotes(p)
}

func (t topView) Frame(p *console.Page) console.Frame {
	table := p.Lines(t.renderTable)
	notes := p.Lines(func(p *console.Page) {
		masters := len(t.snapshot.Masters())
		p.Linef("%s  %s and %s, every %v", t.Time.Local().Format(time.TimeOnly), phrase.Count(masters, "master"),
			phrase.Count(len(t.Nodes)-masters, "replica"), time.Duration(t.Interval*float64(time.Second)).Round(time.Millisecond))
		t.renderNotes(p)
	})
	return console.Frame{Notes: notes, Head: table[0], Rows: table[1 : len(table)-1], Foot: table[len(table)-1]}
}

func (t topView) renderNotes(p *console.Page) {
	t.Lock.Render(p)
	for _, move := range t.Moves {
		label := "Open for a move: "
		if move.Atomic {
			label = "Atomic migration: "
		}
		p.Labelledf(console.Caution, label, "%s from %s to %s", phrase.Slots(move.Slots), health.NameOf(t.snapshot, move.From.ID), health.NameOf(t.snapshot, move.To.ID))
	}
	if health.OnlyEntryAnswers(t.snapshot) {
		p.Labelled(console.Caution, "Only one node answers; ", health.AddressMapAdvice)
	}
	for _, node := range t.Nodes {
		if node.Error != "" {
			p.Labelled(console.Bad, t.name(node)+": ", node.Error)
		}
	}
}

func (t topView) name(node topNode) string { return t.snapshot.Node(node.ID).String() }

func (t topView) renderTable(p *console.Page) {
	const memoryColumn = 4
	rows := mapped(t.Nodes, func(node topNode) []string {
		row := node.Load.row(t.name(node), "")
		if node.Replication != nil {
			row = node.Load.row(" "+t.name(node), node.Replication.lag())
		}
		if node.State != "ready" { // in the one column that is wide enough
			row[memoryColumn] = strings.ReplaceAll(node.State, "-", " ")
		}
		return row
	})
	total := "total"
	if measured := list.Filter(t.Nodes, func(n topNode) bool { return n.Load.Operations != nil }); len(measured) > 0 && len(measured) < len(t.Nodes) {
		total = fmt.Sprintf("total (%d of %d)", len(measured), len(t.Nodes))
	}
	p.Table([]console.Column{
		{Title: "NODE"},
		{Title: "OPS/S", Right: true},
		{Title: "IN/S", Right: true, Optional: true},
		{Title: "OUT/S", Right: true, Optional: true},
		{Title: "MEMORY", Right: true},
		{Title: "HIT", Right: true, Optional: true},
		{Title: "CLIENTS", Right: true, Optional: true},
		{Title: "EVICT", Right: true, Optional: true},
		{Title: "LAG", Right: true},
	}, append(rows, t.Total.row(total, "")))
}

func (l topLoad) row(name, lag string) []string {
	memory, hitRate := compactBytes(l.Memory), "-"
	if l.MaxMemory != nil && *l.MaxMemory > 0 {
		memory += "/" + compactBytes(l.MaxMemory)
	}
	if l.HitRate != nil {
		hitRate = fmt.Sprintf("%d%%", int(math.Round(*l.HitRate*10_000))/100) // rounded down, so that 100% means no miss
	}
	return []string{name, compactCount(l.Operations), compactBytes(l.BytesIn), compactBytes(l.BytesOut), memory, hitRate, compactCount(l.Clients), compactCount(l.Evictions), lag}
}

func (r topReplication) lag() string {
	switch r.Link {
	case nodestate.LinkSyncing:
		return "sync"
	case nodestate.LinkDown:
		return "down"
	}
	return compactBytes(r.LagBytes)
}

func compactCount[N int64 | float64](n *N) string { return compact(n, 1000, "", "k", "M", "G", "T") }

func compactBytes[N int64 | float64](n *N) string {
	return compact(n, 1024, "B", "K", "M", "G", "T", "P")
}

// compact fits a figure in four characters, which lets the table fit in 80 columns.
func compact[N int64 | float64](n *N, base float64, units ...string) string {
	if n == nil {
		return "-"
	}
	value, unit := float64(*n), 0
	for ; value >= 999.5 && unit < len(units)-1; unit++ {
		value /= base
	}
	if unit > 0 && value < 9.95 || value > 0 && value < 0.95 {
		return fmt.Sprintf("%.1f%s", value, units[unit])
	}
	return fmt.Sprintf("%.0f%s", value, units[unit])
}
