// Package migrate is the method that every server has: it opens slots on both nodes, has the
// source MIGRATE their keys in bursts short enough that clients hardly notice, and closes them.
//
// The method is in method.go, handover.go has its order of steps for a window, and watch.go
// watches the nodes meanwhile. Beneath them a [Migrator] moves the keys of open slots, also for repairs:
//
//   - migrator.go times the bursts, and queue.go fills and sends them
//   - login.go says how the source reaches the target
//   - publish.go holds the source's writes where an open slot would lose some
//   - conflict.go looks after the keys that MIGRATE could lose or revive
package migrate

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Method moves slots with MIGRATE. It can also finish slots that are open.
type Method struct {
	Options
	login    cluster.Options
	timeouts atomic.Int32 // every fourth one doubles the MIGRATE timeout
	atRisk   sync.Map     // the IDs of the sources for which Check has found the risk with PUBLISH

	mu         sync.Mutex
	inDoubt    map[databaseSlot][]string
	preflights map[[2]cluster.NodeID]preflights       // by source and target
	turns      map[cluster.NodeID]*semaphore.Weighted // by target
}

type preflights struct {
	passed   bool
	failures int
}

// NewMethod returns the method for one plan or repair. Its nodes log in to each other as client does.
func NewMethod(client *cluster.Client, options Options) *Method {
	options.MaxStall = cmp.Or(options.MaxStall, DefaultMaxStall)
	return &Method{
		Options: options, login: client.Options(), inDoubt: map[databaseSlot][]string{},
		preflights: map[[2]cluster.NodeID]preflights{}, turns: map[cluster.NodeID]*semaphore.Weighted{},
	}
}

// Code implements [method.Method].
func (*Method) Code() method.Code { return method.Migrate }

// Prepare tries every command of a move, unless the slots may be open already.
func (m *Method) Prepare(ctx context.Context, task method.Task) (method.Carrier, error) {
	if !task.Resumed {
		if err := m.preflightOnce(ctx, task.Route); err != nil {
			return nil, err
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.turns[task.Target.ID] = cmp.Or(m.turns[task.Target.ID], semaphore.NewWeighted(burstsAtOnce*wholeTurn))
	_, atRisk := m.atRisk.Load(task.Source.ID)
	return &handover{
		Migrator: m.Migrator(task, SourceWins), accepted: atRisk, turn: m.turns[task.Target.ID],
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
	err := list.DoAtOnce([]cluster.Conn{r.Source.Conn, r.Target.Conn}, func(conn cluster.Conn) error {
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
	return list.Try(databases, func(database int) error {
		return m.Migrator(method.Task{Route: r}, SourceWins).tryMigrate(ctx, database, sample)
	})
}

const (
	sizesUnchecked risk.Code = "key-sizes-unchecked"

	// A preflight that cannot connect is retried this often.
	preflightRetries = 3
	// A key of this size can keep its slot open for half a second.
	slowKeyBytes = 64 << 20
	// A cautious guess at how fast one key is dumped, sent and restored.
	stallBytesPerSecond = 64 << 20
)

// Check finds no obstacle, since every server has MIGRATE. It finds the keys that are too big
// for it, and the slots that take several bursts.
func (m *Method) Check(ctx context.Context, routes []method.Route) (found method.Findings, err error) {
	source := routes[0].Source
	var measured slotstats.Sizes
	switch found.BigKeys, measured, err = findBigKeys(ctx, routes); {
	case cluster.Unavailable(err):
		message := fmt.Sprintf("could not look for keys too big to move: %v", err)
		if !m.AllowBigKeys {
			m.Warn(message)
		}
		if source.DataBytes() > lowestKeyLimit(routes) {
			found.Risks = append(found.Risks, risk.Risk{Code: sizesUnchecked, Flag: risk.BigKeys, Subject: string(source.ID), Message: message, Remedy: "allow SCAN and MEMORY USAGE"})
		}
	case err != nil:
		return found, err
	}
	found.BigSlots, err = m.findBigSlots(ctx, routes, measured)
	found.Risks = append(found.Risks, m.publishRisks(ctx, routes, found.BigSlots)...)
	return found, err
}

// KeyLimit returns the size above which a key should not be sent, and why.
func KeyLimit(source, target endpoint.Endpoint) (bytes int64, reason string) {
	timeout := min(source.NodeTimeout(), target.NodeTimeout())
	// Peers start to count from their last ping, up to half the timeout earlier.
	stalling := int64(timeout.Seconds() / 4 * stallBytesPerSecond)
	longest, setting := target.LongestValue()
	if longest <= stalling {
		return longest, fmt.Sprintf("beyond the %s of %s on %s", setting, phrase.Bytes(longest), target)
	}
	return stalling, fmt.Sprintf("enough to stall %s toward its cluster-node-timeout of %v", source, timeout)
}

func lowestKeyLimit(routes []method.Route) int64 {
	return slices.Min(list.Map(routes, func(r method.Route) int64 {
		limit, _ := KeyLimit(r.Source, r.Target)
		return limit
	}))
}

// findBigKeys returns the biggest first. If it had to measure every key, it also returns the
// memory of each slot.
func findBigKeys(ctx context.Context, routes []method.Route) ([]method.BigKey, slotstats.Sizes, error) {
	source, lowest := routes[0].Source, min(slowKeyBytes, lowestKeyLimit(routes))
	if unexplained, err := source.UnexplainedBytes(ctx, lowest); err != nil || unexplained < lowest {
		return nil, nil, err
	}
	found, sizes := map[string]method.BigKey{}, slotstats.Sizes{}
	for _, r := range routes {
		limit, reason := KeyLimit(r.Source, r.Target)
		if err := slotstats.Measure(ctx, source.Conn, slotstats.Databases(source.Node), slotstats.Within(r.Counts, r.Slots), func(key slotstats.Key) {
			if sizes[key.Slot] += key.Bytes; key.Bytes > limit {
				found[key.Name] = method.BigKey{Name: key.Name, Slot: key.Slot, Bytes: key.Bytes, Reason: reason}
			}
		}); err != nil {
			return nil, nil, err
		}
	}
	return slices.SortedFunc(maps.Values(found), func(a, b method.BigKey) int {
		return cmp.Or(cmp.Compare(b.Bytes, a.Bytes), cmp.Compare(a.Name, b.Name))
	}), sizes, nil
}

func (m *Method) findBigSlots(ctx context.Context, routes []method.Route, measured slotstats.Sizes) (found []method.BigSlot, err error) {
	source, forecast := routes[0].Source, Options{MaxStall: m.MaxStall}
	if limiter := m.Limiter; limiter != nil {
		forecast.Limiter = poll.NewLimiter(max(limiter.Rate()/int64(routes[0].Sources), 1))
	}
	for _, r := range routes {
		for slot, keys := range slotstats.Within(r.Counts, r.Slots) {
			bytes := cmp.Or(measured[slot], keys*source.BytesPerKey())
			if _, tooBig := forecast.openTime(keys, bytes, 0); tooBig {
				found = append(found, method.BigSlot{Slot: slot, Keys: keys, Bytes: bytes})
			}
		}
	}
	if len(found) == 0 {
		return nil, nil
	}
	roundTrip, err := source.RoundTrip(ctx)
	for i, big := range found {
		found[i].Open, _ = forecast.openTime(big.Keys, big.Bytes, roundTrip)
	}
	return found, err
}

// openTime guesses, on the slow side, how long a slot stays open, and whether it is too big for one burst. The
// rate is that of one source. The round trip is taken to be the same between rcm and a node as between two nodes.
func (o Options) openTime(keys, bytes int64, roundTrip time.Duration) (open time.Duration, tooBig bool) {
	maxStall := cmp.Or(o.MaxStall, DefaultMaxStall)
	work := (time.Duration(keys)*slowKey + time.Duration(bytes)*slowByte) / 2
	bursts := max(min(int64(2*work/maxStall), keys), 1+(keys-1)/listingSize)
	open, tooBig = work+time.Duration(2*bursts)*roundTrip, work > wholeSlotLeeway*maxStall || keys > listingSize
	if o.Limiter != nil && keys > 1 && bytes > o.Limiter.Burst() {
		return max(open, time.Duration(float64(bytes)/float64(o.Limiter.Rate())*float64(time.Second))), true
	}
	return open, tooBig
}
