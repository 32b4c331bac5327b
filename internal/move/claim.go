package move

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/move/setslot"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/gossip"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// claimer is the [method.Claims] of one route.
//
// Each claim is broadcast, although that costs every node a rewrite of nodes.conf and an
// fsync. A replica of the source that took over without having heard of it would win the
// slot back, and the target would delete the keys.
type claimer struct {
	*run
	route
	gate *epochGate

	connections, workers int
	hasClaimed           bool
}

func (c *claimer) Ready() error { return c.gate.ready() }

func (c *claimer) Permit(ctx context.Context, step func() error) error { return c.gate.pass(ctx, step) }

func (c *claimer) Claim(ctx context.Context, slots cluster.SlotSet, script cluster.Command) error {
	past := c.ledger.update(func(h *history) { h.claimed = h.claimed.Union(slots) })
	if c.source.Slots.Minus(past.claimed).IsZero() && compat.AnnouncesDemotion.On(c.source.Node) {
		c.announceLastSlots(ctx, slots)
	}
	c.gate.claiming.Lock()
	defer c.gate.claiming.Unlock()
	return c.gate.pass(ctx, func() error {
		return sendEpochRaising(ctx, c.mover.client, c.target, func() error { return c.send(ctx, slots, script) })
	})
}

func (c *claimer) send(ctx context.Context, slots cluster.SlotSet, script cluster.Command) error {
	if script != nil {
		return c.target.Conn.Do(ctx, script...).Err
	}
	isFirst := !c.hasClaimed && c.target.Slots.IsZero()
	if c.hasClaimed = true; isFirst && setslot.WaitsForReplicas(c.target.Node) {
		if err := c.claimFirst(ctx, slots); err != nil {
			return err
		}
	}
	if compat.BroadcastsClaims.On(c.target.Node) && !compat.ReplicatesSetSlot.On(c.target.Node) {
		// A node that is out of memory refuses any transaction.
		if err := c.claimAtOnce(ctx, slots); !cluster.Refused(err) {
			return err
		}
	}
	for chunk := range slices.Chunk(slices.Collect(slots.All()), claimsAtOnce(c.target.Node, c.workers)) {
		if err := setslot.Apply(ctx, c.target, cluster.SlotsOf(chunk...), c.connections, setslot.Node(c.target.ID)); err != nil {
			return err
		}
	}
	return nil
}

// claimFirst gives an empty Valkey master one slot ahead of its replicas. They run
// SETSLOT NODE before their master does, and until then gossip hands the slots back to
// the source. A replica whose shard so loses every slot becomes the source's replica.
// ADDSLOTS is not replicated. If it is refused, SETSLOT alone takes the slot.
func (c *claimer) claimFirst(ctx context.Context, slots cluster.SlotSet) error {
	first := slots.Lowest(1)
	add := pipeline.Transaction(setslot.Commands(first, setslot.Delete, setslot.Add)...)
	replies := c.target.Conn.Pipeline(ctx, append(add, setslot.Commands(first, setslot.Node(c.target.ID))...)...)
	if slots.Len() == 1 { // only the claim of a slot that is still importing is broadcast
		c.announcer.Announce(ctx, c.target.Node, c.snapshot.Reachable())
	}
	return replies[len(replies)-1].Err
}

// claimsAtOnce keeps the broadcasts that a pipeline of claims queues up within half
// of the target's spare memory. They count toward its maxmemory, and so evict keys.
func claimsAtOnce(target *cluster.Node, workers int) int {
	limit := target.Info.Int("maxmemory")
	if limit == 0 || !compat.BroadcastsClaims.On(target) {
		return cluster.SlotCount
	}
	return int(min(max(spare(limit)/2/gossip.BroadcastBytes(target)/int64(workers), 1), cluster.SlotCount))
}

// claimAtOnce has one broadcast sent for all the slots. Redis sends one for each slot that is
// still importing when it is taken, so all but the last are first made STABLE. That needs a
// transaction: a connection that broke half-way would leave slots without their marker, or
// taken without anyone being told.
func (c *claimer) claimAtOnce(ctx context.Context, slots cluster.SlotSet) error {
	commands := setslot.Commands(slots, setslot.Stable, setslot.Node(c.target.ID))
	commands = slices.Delete(commands, len(commands)-2, len(commands)-1)
	// A manual failover of the target pauses writes but not SETSLOT, so a write goes first.
	wait := nodestate.WriteProbe(slots.Ranges()[0].First)
	_, err := pipeline.Results(c.target.Conn.Pipeline(ctx, slices.Insert(pipeline.Transaction(commands...), 0, wait)...)[1:])
	return err
}

func (c *claimer) otherMasters() []*cluster.Node {
	return slices.DeleteFunc(c.snapshot.LiveMasters(), func(n *cluster.Node) bool { return n.ID == c.source.ID || n.ID == c.target.ID })
}

// Announce stands in for the broadcast that a target before Redis 6.2 does not send.
// Whoever misses this hears it from gossip, and the run waits for that.
func (c *claimer) Announce(ctx context.Context, slots cluster.SlotSet) {
	cluster.AskAll(c.otherMasters(), func(master *cluster.Node) error {
		return setslot.Apply(ctx, endpoint.Of(c.mover.client, c.snapshot, master), slots, 1, setslot.Node(c.target.ID))
	})
	c.announcer.Announce(ctx, c.target.Node, c.snapshot.Replicas(c.source.ID))
}

// announceLastSlots tells the other masters of a source's last slots before the target claims them.
// The source then becomes a replica. A master that heard of that before a claim would take those
// slots to have no owner, and answer CLUSTERDOWN for a moment. That is all that a failure here costs.
func (c *claimer) announceLastSlots(ctx context.Context, slots cluster.SlotSet) {
	ctx, cancel := context.WithTimeout(ctx, 100*time.Millisecond) // the slots are open meanwhile
	defer cancel()
	cluster.AskAll(c.otherMasters(), func(master *cluster.Node) error {
		conn := c.mover.client.Conn(master)
		// A claim that it read afterwards would show the target without these slots.
		if err := (poll.Schedule{Interval: time.Millisecond}).While(ctx, func() bool {
			view, err := conn.View(ctx)
			return err == nil && view.Member(c.source.ID) != nil && !view.Member(c.source.ID).Slots.Minus(slots).IsZero()
		}); err != nil {
			return err
		}
		return conn.Pipeline(ctx, setslot.Commands(slots, setslot.Node(c.target.ID))...).Err()
	})
}

// epochGate holds a target's next claim back until a majority of masters has heard of its
// present epoch. It asks them in the background, while the next keys move.
type epochGate struct {
	client *cluster.Client
	target endpoint.Endpoint
	voters []*cluster.Node // those that answer soonest come first
	// rivals says that other targets claim slots meanwhile, so that any claim may raise the epoch.
	// Without them only the first does, unless there is a failover.
	rivals bool

	claiming sync.Mutex // held from a claim's wait to the start of its check
	heard    atomic.Uint64

	mu        sync.Mutex
	checkedAt time.Time
	last      func() error // waits for the latest check
}

// newEpochGates returns a gate for each route. The routes to a target share one only if it has rivals.
func newEpochGates(client *cluster.Client, s *cluster.Snapshot, routes []route) (gates []*epochGate) {
	delay := map[cluster.NodeID]int{} // a source answers only between its bursts
	for _, route := range routes {
		delay[route.source.ID] = 1
	}
	all, rivals := voters(s), len(delay) > 1 && len(targetsOf(routes)) > 1
	slices.SortStableFunc(all, func(a, b *cluster.Node) int { return delay[a.ID] - delay[b.ID] })
	latest := map[cluster.NodeID]*epochGate{}
	for _, route := range routes {
		if target := route.target; !rivals || latest[target.ID] == nil {
			latest[target.ID] = &epochGate{client: client, target: target, voters: all, rivals: rivals, last: func() error { return nil }}
			if unheardBy(s, target.Node) == nil {
				latest[target.ID].heard.Store(target.Epoch)
			}
		}
		gates = append(gates, latest[route.target.ID])
	}
	return gates
}

func (g *epochGate) ready() error {
	g.mu.Lock()
	last := g.last
	g.mu.Unlock()
	return last()
}

// pass runs a step that can raise the target's epoch.
func (g *epochGate) pass(ctx context.Context, step func() error) error {
	const recheckAfter = 100 * time.Millisecond // in case of a failover
	if err := g.ready(); err != nil {
		return err
	}
	err := step()
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.rivals || time.Since(g.checkedAt) > recheckAfter {
		outcome := make(chan error, 1)
		go func() { outcome <- g.check(ctx) }()
		g.last, g.checkedAt = sync.OnceValue(func() error { return <-outcome }), time.Now()
	}
	return err
}

func (g *epochGate) check(ctx context.Context) error {
	reply := g.target.Conn.Do(ctx, "CLUSTER", "INFO")
	epoch := uint64(pipeline.Info(reply).Int("cluster_my_epoch"))
	if reply.Err != nil || epoch == g.heard.Load() {
		return reply.Err
	}
	if !compat.BroadcastsClaims.On(g.target.Node) {
		gossip.Broadcast(ctx, g.client, g.target.Node, g.voters)
	}
	if !g.awaitMajority(ctx, epoch) {
		return notHeard(g.target.Node)
	}
	g.heard.Store(epoch)
	return nil
}

// awaitMajority asks as few voters as it needs, and the others only if one of those is late.
func (g *epochGate) awaitMajority(ctx context.Context, epoch uint64) bool {
	const late = 20 * time.Millisecond
	waiting, stop := context.WithTimeout(ctx, hearingTime(g.target))
	defer stop()
	others := list.Filter(g.voters, func(n *cluster.Node) bool { return n.ID != g.target.ID })
	needed, heard := len(others)-(len(g.voters)-1)/2, make(chan struct{}, len(others))
	for i, voter := range others {
		go func() {
			if i >= needed && poll.Sleep(waiting, late) != nil {
				return
			}
			_ = poll.Schedule{Interval: time.Millisecond, MaxInterval: late, Gentle: true}.While(waiting, func() bool { // the timeout is seen below
				view, err := g.client.Conn(voter).View(ctx)
				if err == nil && hasHeard(view, g.target.ID, epoch) {
					heard <- struct{}{}
					return false
				}
				return err == nil
			})
		}()
	}
	for range needed {
		select {
		case <-heard:
		case <-waiting.Done():
			return false
		}
	}
	return true
}
