package migrate

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	sizesUnchecked risk.Code = "key-sizes-unchecked"

	// A key of this size can keep its slot open for half a second.
	slowKeyBytes = 64 << 20
	// A cautious guess at how fast one key is dumped, sent and restored.
	stallBytesPerSecond = 64 << 20
	defaultLongestBulk  = 512 << 20
)

// Check finds no obstacle, since every server has MIGRATE. It finds the keys that are too big
// for it, and the slots that take several bursts.
func (m *Method) Check(ctx context.Context, routes []method.Route) (found method.Findings, err error) {
	source, running := routes[0].Source, routes[0].Running
	if running && m.allowBigKeys {
		return found, nil
	}
	var measured slotstats.Sizes
	switch found.BigKeys, measured, err = findBigKeys(ctx, routes); {
	case cluster.Unavailable(err):
		message := fmt.Sprintf("could not look for keys too big to move: %v", err)
		if !m.allowBigKeys {
			m.session.Warn(message)
		}
		if source.DataBytes() > lowestKeyLimit(routes) {
			found.Risks = []risk.Risk{{Code: sizesUnchecked, Flag: risk.BigKeys, Subject: string(source.ID), Message: message, Remedy: "allow SCAN and MEMORY USAGE"}}
		}
	case err != nil:
		return found, err
	}
	if running {
		return found, nil
	}
	found.BigSlots, err = m.findBigSlots(ctx, routes, measured)
	return found, err
}

// KeyLimit returns the size above which a key should not be sent, and why.
func KeyLimit(source, target endpoint.Endpoint) (bytes int64, reason string) {
	timeout := min(source.NodeTimeout(), target.NodeTimeout())
	// Peers start to count from their last ping, up to half the timeout earlier.
	stalling := int64(timeout.Seconds() / 4 * stallBytesPerSecond)
	setting, longest := "proto-max-bulk-len", cmp.Or(target.Settings.Int("proto-max-bulk-len"), defaultLongestBulk)
	if buffer := target.Settings.Int("client-query-buffer-limit"); buffer > 0 && buffer < longest {
		setting, longest = "client-query-buffer-limit", buffer
	}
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
	source, forecast := routes[0].Source, Forecast{MaxStall: m.session.MaxStall}
	if rate := m.session.BytesPerSecond; rate > 0 {
		forecast.BytesPerSecond = max(rate/int64(routes[0].Sources), 1)
	}
	for _, r := range routes {
		for slot, keys := range slotstats.Within(r.Counts, r.Slots) {
			bytes := cmp.Or(measured[slot], keys*source.BytesPerKey())
			if _, tooBig := forecast.OpenTime(keys, bytes, 0); tooBig {
				found = append(found, method.BigSlot{Slot: slot, Keys: keys, Bytes: bytes})
			}
		}
	}
	if len(found) == 0 {
		return nil, nil
	}
	roundTrip, err := source.RoundTrip(ctx)
	for i, big := range found {
		found[i].Open, _ = forecast.OpenTime(big.Keys, big.Bytes, roundTrip)
	}
	return found, err
}

// Forecast guesses, on the slow side, how long MIGRATE takes for a slot.
type Forecast struct {
	MaxStall       time.Duration
	BytesPerSecond int64 // of one source
}

// OpenTime returns how long a slot stays open, and whether it is too big for one burst.
// The round trip is taken to be the same between rcm and a node as between two nodes.
func (f Forecast) OpenTime(keys, bytes int64, roundTrip time.Duration) (open time.Duration, tooBig bool) {
	maxStall := cmp.Or(f.MaxStall, DefaultMaxStall)
	work := (time.Duration(keys)*slowKey + time.Duration(bytes)*slowByte) / 2
	bursts := max(min(int64(2*work/maxStall), keys), 1+(keys-1)/listingSize)
	open, tooBig = work+time.Duration(2*bursts)*roundTrip, work > wholeSlotLeeway*maxStall || keys > listingSize
	if f.BytesPerSecond > 0 && keys > 1 && bytes > f.BytesPerSecond/burstsPerSecond {
		return max(open, time.Duration(float64(bytes)/float64(f.BytesPerSecond)*float64(time.Second))), true
	}
	return open, tooBig
}
