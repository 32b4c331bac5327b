package migrate

import (
	"context"
	"math"
	"strconv"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// MIGRATE sends the time that a key has left, and the target adds its own clock. If
// the sum overflows, it answers OK and stores nothing. This expiry is 139 years short
// of the highest, and still 292 million years away.
const latestExpiry = math.MaxInt64 - 1<<42

// capExpiries brings forward the expiries that could overflow on the target.
func (m *Migrator) capExpiries(ctx context.Context, database int, batches []batch) error {
	if !m.hasExpiries {
		return nil
	}
	keys := list.FlatMap(batches, func(b batch) []string { return b.keys })
	source := m.source.Conn.Database(database)
	for i, ttl := range pipeline.AskingIfMoved(ctx, source, "PTTL", keys...) {
		switch {
		case cluster.Unavailable(ttl.Err):
			m.hasExpiries = false
			m.Warn("PTTL is denied or renamed, so keys that expire at the very end of time were not looked for")
			return nil
		case ttl.Err != nil && !cluster.Refused(ttl.Err):
			return ttl.Err
		case ttl.Int() <= latestExpiry:
			continue
		}
		// XX and LT leave alone what a client has set since. They came with Redis 7.
		command := cluster.Command{"PEXPIREAT", keys[i], strconv.FormatInt(latestExpiry, 10), "XX", "LT"}
		err := source.Pipeline(ctx, cluster.Command{"ASKING"}, command)[1].Err
		if compat.Is(err, compat.WrongArity) {
			err = source.Pipeline(ctx, cluster.Command{"ASKING"}, command[:3])[1].Err
		}
		if err != nil && !isElsewhere(err) {
			return err
		}
		m.Warn("some keys expire so late that MIGRATE would lose them; they now expire up to 139 years earlier, in 292 million years")
	}
	return nil
}
