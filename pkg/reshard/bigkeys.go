package reshard

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/census"
	"github.com/rcm-cli/rcm/internal/migrate"
	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Each key takes this much at least in the server's tables.
const tableBytesPerKey = 8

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

// checkKeySizes looks for big keys on routes that share a source.
func (m *Mover) checkKeySizes(ctx context.Context, routes []route, counts census.Counts) error {
	if len(routes) == 0 || m.options.AllowBigKeys {
		return nil
	}
	found, err := findBigKeys(ctx, routes, counts)
	if cluster.Unavailable(err) {
		m.notef(LevelWarning, "could not look for keys too big to move: %v", err)
		return nil
	}
	if err != nil || len(found) == 0 {
		return err
	}
	return &BigKeyError{found}
}

func findBigKeys(ctx context.Context, routes []route, counts census.Counts) ([]BigKey, error) {
	source := routes[0].source
	lowest := int64(migrate.Unlimited)
	for _, r := range routes {
		limit, _ := migrate.KeyLimit(r.source, r.target)
		lowest = min(lowest, limit)
	}
	unexplained, err := unexplainedBytes(ctx, source, lowest)
	if err != nil {
		return nil, err
	}
	found := map[string]BigKey{}
	for _, r := range routes {
		limit, reason := migrate.KeyLimit(r.source, r.target)
		if unexplained < limit {
			continue
		}
		if err := census.Measure(ctx, source.Conn, census.Databases(source.Node), within(counts, r.slots), func(key census.Key) {
			if key.Bytes > limit {
				found[key.Name] = BigKey{key.Name, key.Slot, key.Bytes, reason}
			}
		}); err != nil {
			return nil, err
		}
	}
	return slices.SortedFunc(maps.Values(found), func(a, b BigKey) int { return cmp.Or(cmp.Compare(b.Bytes, a.Bytes), cmp.Compare(a.Name, b.Name)) }), nil
}

// unexplainedBytes returns the most that one key could take: the node's memory,
// less what its ordinary keys account for. That spares measuring every key.
func unexplainedBytes(ctx context.Context, node migrate.End, limit int64) (int64, error) {
	bytes := node.DataBytes() - tableBytesPerKey*node.Info.Keys()
	for _, database := range node.Info.Databases() {
		if bytes < limit {
			break
		}
		ordinary, err := census.OrdinaryBytes(ctx, node.Conn.Database(database), node.Info.KeysIn(database))
		if err != nil {
			return 0, err
		}
		bytes -= ordinary
	}
	return bytes, nil
}
