// Package top samples what each node is doing, again and again. Unlike
// [cluster.Client.Observe], it does not wait for a node's timeout, and it times each answer.
package top

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/move/atomicmigration"
	"github.com/rcm-cli/rcm/internal/server/holder"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// A sample waits at least this long for a node. A later answer counts for the next sample.
const leastPatience = time.Second

var errLate = errors.New("no answer yet")

// Sampler follows the members of one cluster. It is for one goroutine.
type Sampler struct {
	client   *cluster.Client
	patience time.Duration
	views    []*cluster.View // of the last sample in which any node answered
	watches  map[cluster.NodeID]*watch
}

type watch struct {
	address cluster.Address // at which it was last asked
	pending chan reading    // nil unless a request is under way
	fresh   *reading        // what has arrived since the last sample
	earlier *reading        // the last good reading of an earlier sample
	denied  denials
}

// denials marks the commands that a node has denied. They are not sent again, so as not to flood its ACL log.
type denials struct{ jobs, lock bool }

type reading struct {
	at     time.Time
	view   *cluster.View // may be set in spite of err
	info   cluster.Info
	jobs   []atomicmigration.Job
	locked bool
	denied denials
	err    error
}

// NewSampler starts from whichever seed answers first.
func NewSampler(ctx context.Context, client *cluster.Client, seeds []cluster.Address) (*Sampler, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	start, answers := time.Now(), make(chan *cluster.Node, len(seeds))
	for _, seed := range seeds {
		go func() {
			node, err := client.Inspect(ctx, seed)
			answers <- cmp.Or(node, &cluster.Node{Err: err})
		}()
	}
	var failures []error
	for range seeds {
		entry := <-answers
		if entry.Reachable() {
			return &Sampler{
				client: client, patience: max(leastPatience, 3*time.Since(start)), // a distant cluster needs longer
				views: []*cluster.View{entry.View}, watches: map[cluster.NodeID]*watch{entry.ID: {address: entry.Address}},
			}, nil
		}
		failures = append(failures, entry.Err)
	}
	return nil, errors.Join(failures...)
}

// Sample asks every node. Its rates cover the time since the previous call, so the
// first has none. It fails only if ctx ends.
func (s *Sampler) Sample(ctx context.Context) (Sample, error) {
	asked := map[cluster.NodeID]bool{}
	for {
		snapshot := s.snapshot()
		unasked := snapshot.Filter(func(n *cluster.Node) bool { return !asked[n.ID] })
		if len(unasked) == 0 {
			return s.conclude(ctx, snapshot), context.Cause(ctx)
		}
		for _, node := range unasked {
			asked[node.ID] = true
		}
		s.ask(ctx, unasked)
	}
}

// ask waits only for the requests that it starts, so a frozen node delays one sample.
func (s *Sampler) ask(ctx context.Context, nodes []*cluster.Node) {
	var started []*watch
	for _, node := range nodes {
		w := cmp.Or(s.watches[node.ID], &watch{})
		s.watches[node.ID] = w
		if w.poll(); w.pending == nil {
			answer, conn, denied := make(chan reading, 1), s.client.Conn(node), w.denied
			go func() { answer <- read(ctx, conn, denied) }()
			w.address, w.pending, started = node.Address, answer, append(started, w)
		}
	}
	patience, cancel := context.WithTimeout(ctx, s.patience)
	defer cancel()
	for _, w := range started {
		w.collect(patience.Done())
	}
	var views []*cluster.View
	for _, w := range s.watches {
		if w.poll(); w.fresh != nil && w.fresh.view != nil {
			views = append(views, w.fresh.view)
		}
	}
	if views != nil {
		s.views = viewsOfMembers(views)
	}
}

// collect takes the answer to the request that is under way, if it comes before timeout is closed.
func (w *watch) collect(timeout <-chan struct{}) {
	select {
	case answer := <-w.pending:
		w.pending, w.fresh, w.denied = nil, &answer, answer.denied
	case <-timeout:
	}
}

func (w *watch) poll() {
	if len(w.pending) > 0 {
		w.collect(nil)
	}
}

func read(ctx context.Context, conn cluster.Conn, denied denials) (r reading) {
	r.denied = denied
	if r.view, r.err = conn.View(ctx); r.err != nil {
		return r
	}
	r.info, r.err = conn.Info(ctx)
	r.at = time.Now()
	if r.err == nil && r.view.Own().IsMaster() && !denied.jobs {
		var err error
		r.jobs, err = atomicmigration.DialectOf(r.info.Version()).List(ctx, conn)
		r.denied.jobs = cluster.Unavailable(err) // any other failure shows in the next reading
	}
	if r.err == nil && !denied.lock {
		subscribers, err := holder.Subscribers(ctx, conn)
		r.locked, r.denied.lock = subscribers > 0, cluster.Unavailable(err)
	}
	return r
}

// viewsOfMembers drops the view of a node that no other lists: it was removed, though it still answers.
func viewsOfMembers(views []*cluster.View) []*cluster.View {
	listed := map[cluster.NodeID]bool{}
	for _, view := range views {
		for _, member := range view.Members {
			listed[member.ID] = listed[member.ID] || member.ID != view.Self
		}
	}
	slices.SortFunc(views, func(a, b *cluster.View) int {
		return cmp.Or(len(b.Members)-len(a.Members), b.Own().Slots.Len()-a.Own().Slots.Len(), cmp.Compare(a.Self, b.Self))
	})
	if members := list.Filter(views, func(v *cluster.View) bool { return listed[v.Self] }); members != nil {
		return members
	}
	return views[:1]
}

// snapshot lists the members in the latest views, each with its answer since the last sample.
func (s *Sampler) snapshot() *cluster.Snapshot {
	snapshot := cluster.NewSnapshot(s.views[0], s.views[1:]...)
	for _, node := range snapshot.Nodes {
		w := cmp.Or(s.watches[node.ID], &watch{})
		answer := cmp.Or(w.fresh, &reading{err: errLate})
		if node.Err, node.View, node.Info = answer.err, answer.view, answer.info; node.Err != nil {
			node.View = nil
		}
		if node.Address.Host == "" && !node.Flags.Has(cluster.FlagNoAddress) { // a lone node does not know its IP
			node.Address = w.address
		}
	}
	return snapshot
}

// conclude makes the sample, and forgets the nodes that have left.
func (s *Sampler) conclude(ctx context.Context, snapshot *cluster.Snapshot) Sample {
	sample := Sample{Time: time.Now(), Snapshot: snapshot, Rates: map[cluster.NodeID]Rates{}}
	var jobs []atomicmigration.Job
	locked := false
	for id, w := range s.watches {
		if node := snapshot.Node(id); node == nil {
			delete(s.watches, id)
		} else if node.Reachable() {
			if rates, ok := ratesBetween(w.earlier, w.fresh); ok {
				sample.Rates[id] = rates
			}
			jobs, w.earlier = append(jobs, w.fresh.jobs...), w.fresh
			locked = locked || w.fresh.locked
		}
		w.fresh = nil
	}
	sample.Moves = movesOf(snapshot, jobs)
	if locked {
		ctx, cancel := context.WithTimeout(ctx, s.patience)
		defer cancel()
		sample.Holder, _ = holder.Find(ctx, s.client, snapshot) // the next sample asks again
	}
	return sample
}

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
func movesOf(s *cluster.Snapshot, jobs []atomicmigration.Job) (moves []Move) {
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
	for route := range slots {
		moves = append(moves, Move{route, cluster.SlotsOf(slots[route]...)})
	}
	slices.SortFunc(moves, func(a, b Move) int {
		return cmp.Or(cmp.Compare(a.Source, b.Source), cmp.Compare(a.Target, b.Target), cmp.Compare(a.Slots.String(), b.Slots.String()))
	})
	return moves
}
