package top

import (
	"cmp"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/move/atomicmigration"
	"github.com/rcm-cli/rcm/internal/server/holder"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Sample is what the cluster was doing at one time.
type Sample struct {
	Time     time.Time
	Snapshot *cluster.Snapshot
	// Rates lacks a node that has not answered twice since its counters were last reset.
	Rates  map[cluster.NodeID]Rates
	Moves  []Move
	Holder *holder.Holder // of the lock, or nil
}

// Rates are events a second.
type Rates struct {
	Commands, BytesIn, BytesOut, Hits, Misses, Evictions float64
}

// Plus adds the rates of two nodes.
func (r Rates) Plus(o Rates) Rates {
	return Rates{r.Commands + o.Commands, r.BytesIn + o.BytesIn, r.BytesOut + o.BytesOut, r.Hits + o.Hits, r.Misses + o.Misses, r.Evictions + o.Evictions}
}

// ratesBetween fails if a restart or CONFIG RESETSTAT has come between the readings.
func ratesBetween(earlier, later *reading) (_ Rates, ok bool) {
	if earlier == nil || earlier.info["run_id"] != later.info["run_id"] || !later.at.After(earlier.at) {
		return Rates{}, false
	}
	ok = true
	rate := func(counter string) float64 {
		growth := later.info.Int(counter) - earlier.info.Int(counter)
		ok = ok && growth >= 0
		return float64(growth) / later.at.Sub(earlier.at).Seconds()
	}
	rates := Rates{
		Commands: rate("total_commands_processed"), BytesIn: rate("total_net_input_bytes"), BytesOut: rate("total_net_output_bytes"),
		Hits: rate("keyspace_hits"), Misses: rate("keyspace_misses"), Evictions: rate("evicted_keys"),
	}
	return rates, ok
}

// Move is the slots that are on their way from one master to another.
type Move struct {
	Route
	Slots cluster.SlotSet
}

// Route is where slots go, and how.
type Route struct {
	Source, Target cluster.NodeID
	Atomic         bool // otherwise the slots are open
}

// movesOf lists a move once, though both of its ends may report it.
func movesOf(s *cluster.Snapshot, jobs []atomicmigration.Job) []Move {
	slots := map[Route][]cluster.Slot{}
	add := func(route Route, more ...cluster.Slot) { slots[route] = append(slots[route], more...) }
	for _, master := range s.LiveMasters() {
		for slot, target := range master.View.Migrating {
			add(Route{Source: master.ID, Target: target}, slot)
		}
		for slot, source := range master.View.Importing {
			add(Route{Source: source, Target: master.ID}, slot)
		}
	}
	for _, job := range list.Filter(jobs, atomicmigration.Job.Active) {
		add(Route{Source: job.Source, Target: job.Target, Atomic: true}, slices.Collect(job.Slots.All())...)
	}
	var moves []Move
	for route := range slots {
		moves = append(moves, Move{route, cluster.SlotsOf(slots[route]...)})
	}
	slices.SortFunc(moves, func(a, b Move) int {
		return cmp.Or(cmp.Compare(a.Source, b.Source), cmp.Compare(a.Target, b.Target), cmp.Compare(a.Slots.String(), b.Slots.String()))
	})
	return moves
}
