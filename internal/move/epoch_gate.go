package move

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/gossip"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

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

// pass runs a step that can raise the target's epoch.
func (g *epochGate) pass(ctx context.Context, step func() error) error {
	const recheckAfter = 100 * time.Millisecond // in case of a failover
	g.mu.Lock()
	last := g.last
	g.mu.Unlock()
	if err := last(); err != nil {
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
