// Package migrate is the method that every server has: it opens slots on both nodes, has the
// source MIGRATE their keys in bursts short enough that clients hardly notice, and closes them.
//
// The method is in method.go and check.go, and handover.go has its order of steps for a
// window. Beneath them a [Migrator] moves the keys of open slots, also for repairs:
//
//   - queue.go, pace.go and burst_limit.go size and time the bursts, and send.go sends one
//   - destination.go and login.go say how the source reaches the target
//   - conflict.go, doubt.go and ttl.go look after the keys that MIGRATE could lose or revive
//   - traffic.go and failover_watch.go watch the nodes meanwhile
package migrate

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// A preflight that cannot connect is retried this often.
const preflightRetries = 3

// Method moves slots with MIGRATE. It can also finish slots that are open.
type Method struct {
	session      *Session
	allowBigKeys bool

	mu         sync.Mutex
	preflights map[[2]cluster.NodeID]preflights       // by source and target
	turns      map[cluster.NodeID]*semaphore.Weighted // by target
}

type preflights struct {
	passed   bool
	failures int
}

// NewMethod returns the method for one plan.
func NewMethod(client *cluster.Client, options Options, allowBigKeys bool) *Method {
	return &Method{
		session: NewSession(client, options), allowBigKeys: allowBigKeys,
		preflights: map[[2]cluster.NodeID]preflights{}, turns: map[cluster.NodeID]*semaphore.Weighted{},
	}
}

// Traits implements [method.Method].
func (*Method) Traits() method.Traits { return method.Traits{Name: "MIGRATE"} }

// Prepare tries every command of a move, unless the slots may be open already.
func (m *Method) Prepare(ctx context.Context, task method.Task) (method.Carrier, error) {
	if !task.Resumed {
		if err := m.preflightOnce(ctx, task.Route); err != nil {
			return nil, err
		}
	}
	migrator := m.session.Migrator(task.Source, task.Target)
	migrator.PaceBy(task.Interrupt, task.Replicas)
	migrator.meetsStrays, migrator.task = task.HasStrays, &task
	m.mu.Lock()
	defer m.mu.Unlock()
	m.turns[task.Target.ID] = cmp.Or(m.turns[task.Target.ID], semaphore.NewWeighted(burstsAtOnce*wholeTurn))
	return &handover{
		Task: task, migrator: migrator, turns: m.turns[task.Target.ID], lastSlot: lastSlotOf(task.Route),
		traffic: traffic{master: task.Source}, signs: signsOf(task.Source.Info),
	}, nil
}

// preflightOnce skips two nodes that have passed, and gives up on two that cannot connect.
func (m *Method) preflightOnce(ctx context.Context, r method.Route) error {
	nodes := [2]cluster.NodeID{r.Source.ID, r.Target.ID}
	m.mu.Lock()
	past := m.preflights[nodes]
	m.mu.Unlock()
	if past.passed {
		return nil
	}
	err := m.preflight(ctx, r)
	past.passed = err == nil
	if compat.Is(err, compat.MigrateIO, compat.MigrateConnect) {
		if past.failures++; past.failures > preflightRetries {
			return method.Fatal(fmt.Errorf("%w; nodes must reach each other's client ports at the addresses that they announce", err))
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.preflights[nodes] = past
	return err
}

// preflight tries every command of a move in a way that changes nothing.
func (m *Method) preflight(ctx context.Context, r method.Route) error {
	err := each.Do([]cluster.Conn{r.Source.Conn, r.Target.Conn}, func(conn cluster.Conn) error {
		// Rights are checked before the slot's number is.
		if err := conn.Do(ctx, "CLUSTER", "SETSLOT", strconv.Itoa(cluster.SlotCount), "STABLE").Err; cluster.Unavailable(err) || !cluster.Refused(err) {
			return err
		}
		return nil
	})
	if err != nil {
		return err
	}
	var sample cluster.Slot
	for sample = range r.Slots.All() {
		if r.Counts[sample] > 0 {
			break
		}
	}
	databases := slotstats.Databases(r.Source.Node)
	if len(databases) == 0 {
		databases = []int{0}
	}
	for _, database := range databases {
		if err := m.session.Migrator(r.Source, r.Target).preflight(ctx, database, sample); err != nil {
			return err
		}
	}
	return nil
}
