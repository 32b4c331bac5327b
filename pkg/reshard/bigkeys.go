package reshard

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/move/migrate"
	"github.com/rcm-cli/rcm/internal/move/moverisk"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	// Each key takes this much at least in the server's tables.
	tableBytesPerKey = 8
	// A key of this size can keep its slot open for half a second.
	slowKeyBytes = 64 << 20
)

// BigKey is a key that MIGRATE cannot move safely.
type BigKey struct {
	Name   string
	Slot   cluster.Slot
	Bytes  int64
	Reason string
}

// BigKeyError refuses a plan for the keys in its slots. See [Options.AllowBigKeys].
type BigKeyError struct{ Keys []BigKey }

func (e *BigKeyError) Error() string {
	const shown = 5
	var lines []string
	for _, key := range e.Keys[:min(len(e.Keys), shown)] {
		lines = append(lines, fmt.Sprintf("key %s in slot %d takes %s, %s", phrase.Key(key.Name), key.Slot, phrase.Bytes(key.Bytes), key.Reason))
	}
	if more := len(e.Keys) - shown; more > 0 {
		lines = append(lines, "and "+phrase.Count(more, "more key"))
	}
	return strings.Join(lines, "; ")
}

// Slots returns the slots that hold the keys.
func (e *BigKeyError) Slots() cluster.SlotSet {
	slots := make([]cluster.Slot, len(e.Keys))
	for i, key := range e.Keys {
		slots[i] = key.Slot
	}
	return cluster.SlotsOf(slots...)
}

// checkKeySizes looks for big keys on routes that share a source, and returns a [*BigKeyError]
// if there are any. If that took measuring every key, it returns the memory of each slot.
func (j *Job) checkKeySizes(ctx context.Context, routes []route, counts slotstats.Counts) (map[cluster.Slot]int64, error) {
	if len(routes) == 0 {
		return nil, nil
	}
	source := routes[0].source
	found, weights, err := findBigKeys(ctx, routes, counts)
	switch {
	case cluster.Unavailable(err):
		message := fmt.Sprintf("could not look for keys too big to move: %v", err)
		if !j.mover.options.AllowBigKeys {
			j.mover.notef(LevelWarning, "%s", message)
		}
		if slices.ContainsFunc(routes, func(r route) bool {
			limit, _ := migrate.KeyLimit(r.source, r.target)
			return source.DataBytes() > limit
		}) {
			j.noteRisks(risk.Risk{Code: moverisk.SizesUnchecked, Flag: risk.BigKeys, Subject: string(source.ID), Message: message, Remedy: "allow SCAN and MEMORY USAGE"})
		}
		return nil, nil
	case err == nil && len(found) > 0:
		return weights, &BigKeyError{found}
	}
	return weights, err
}

func findBigKeys(ctx context.Context, routes []route, counts slotstats.Counts) ([]BigKey, map[cluster.Slot]int64, error) {
	source := routes[0].source
	lowest := int64(slowKeyBytes)
	for _, r := range routes {
		limit, _ := migrate.KeyLimit(r.source, r.target)
		lowest = min(lowest, limit)
	}
	if unexplained, err := unexplainedBytes(ctx, source, lowest); err != nil || unexplained < lowest {
		return nil, nil, err
	}
	found, weights := map[string]BigKey{}, map[cluster.Slot]int64{}
	for _, r := range routes {
		limit, reason := migrate.KeyLimit(r.source, r.target)
		if err := slotstats.Measure(ctx, source.Conn, slotstats.Databases(source.Node), within(counts, r.slots), func(key slotstats.Key) {
			if weights[key.Slot] += key.Bytes; key.Bytes > limit {
				found[key.Name] = BigKey{key.Name, key.Slot, key.Bytes, reason}
			}
		}); err != nil {
			return nil, nil, err
		}
	}
	return slices.SortedFunc(maps.Values(found), func(a, b BigKey) int { return cmp.Or(cmp.Compare(b.Bytes, a.Bytes), cmp.Compare(a.Name, b.Name)) }), weights, nil
}

// unexplainedBytes returns the most that one key could take: the node's memory,
// less what its ordinary keys account for. That spares measuring every key.
func unexplainedBytes(ctx context.Context, node migrate.Endpoint, limit int64) (int64, error) {
	bytes := node.DataBytes() - tableBytesPerKey*node.Info.Keys()
	for _, database := range node.Info.Databases() {
		if bytes < limit {
			break
		}
		ordinary, err := slotstats.OrdinaryBytes(ctx, node.Conn.Database(database), node.Info.KeysIn(database))
		if err != nil {
			return 0, err
		}
		bytes -= ordinary
	}
	return bytes, nil
}
