package migrate

import (
	"context"
	"slices"

	"github.com/rcm-cli/rcm/internal/move/arrival"
	"github.com/rcm-cli/rcm/internal/move/rescue"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// resolveConflicts deals with those of the keys that both nodes hold. It reads them one
// by one, since their values may be large.
func (m *Migrator) resolveConflicts(ctx context.Context, database int, keys []string, rule Rule) error {
	source, target := m.source.Conn.Database(database), m.target.Conn.Database(database)
	present := pipeline.Asking(ctx, source, "EXISTS", keys...)
	var left []string
	for i, key := range keys {
		if err := present[i].Err; err != nil && !isElsewhere(err) {
			return err
		}
		if present[i].Int() > 0 {
			left = append(left, key)
		}
	}
	m.Carried(len(keys) - len(left))

	for chunk := range slices.Chunk(left, m.pace.few) {
		ours, theirs := pipeline.Asking(ctx, source, "DUMP", chunk...), pipeline.Asking(ctx, target, "DUMP", chunk...)
		var both []string
		var losers []rescue.Copy
		for i, key := range chunk {
			if isElsewhere(ours[i].Err) || ours[i].IsNil() || theirs[i].IsNil() {
				continue // no conflict now; if the source still has it, the next listing finds it
			}
			if err := (cluster.Replies{ours[i], theirs[i]}).Err(); err != nil {
				return err
			}
			both = append(both, key)
			loser, holder := theirs[i].Text(), m.target
			if rule == TargetWins {
				loser, holder = ours[i].Text(), m.source
			}
			if !rescue.SamePayload(ours[i].Text(), theirs[i].Text()) {
				losers = append(losers, rescue.Copy{Holder: holder.Address, Database: database, Key: key, Payload: loser})
			}
		}
		if err := m.Rescue.Save("keys differ between two nodes; the copies that clients were not being served", losers); err != nil {
			return err
		}
		if err := m.applyRule(ctx, database, both, rule); err != nil {
			return err
		}
	}
	return nil
}

func (m *Migrator) applyRule(ctx context.Context, database int, keys []string, rule Rule) error {
	source := m.source.Conn.Database(database)
	if rule == TargetWins {
		return pipeline.Asking(ctx, source, "DEL", keys...).Err()
	}
	for _, key := range keys {
		if err := m.sendOne(ctx, database, key, "REPLACE").Err; err != nil {
			return err
		}
		m.Carried(1)
	}
	return nil
}

func (m *Migrator) sendOne(ctx context.Context, database int, key string, options ...string) cluster.Reply {
	timeout := m.timeout(1)
	reply := m.withMigrateTimeout(m.source.Conn.Database(database), timeout).Do(ctx, m.destination.command(database, timeout, []string{key}, options...)...)
	if receipt := (arrival.Receipt{Database: database}); reply.Text() == "OK" && !slices.Contains(options, "COPY") {
		receipt.Add([]string{key}, reply)
		m.report(ctx, receipt)
	}
	return reply
}

// isElsewhere matches what a migrating node says of a key that it does not hold.
func isElsewhere(err error) bool { return compat.Is(err, compat.Ask) }
