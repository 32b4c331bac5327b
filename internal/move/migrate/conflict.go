package migrate

import (
	"context"
	"slices"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// resolveConflicts deals with those of the keys that both nodes hold. It reads them one
// by one, since their values may be large.
func (m *Migrator) resolveConflicts(ctx context.Context, database int, keys []string, rule Rule) error {
	source, target := m.source.Conn.Database(database), m.target.Conn.Database(database)
	present := asking(ctx, source, "EXISTS", keys...)
	var left []string
	for i, key := range keys {
		if err := present[i].Err; err != nil && !isElsewhere(err) {
			return err
		}
		if present[i].Int() > 0 {
			left = append(left, key)
		}
	}
	m.options.Carried(len(keys) - len(left))

	for chunk := range slices.Chunk(left, m.pace.few) {
		ours, theirs := asking(ctx, source, "DUMP", chunk...), asking(ctx, target, "DUMP", chunk...)
		var both []string
		var losers []rescued
		for i, key := range chunk {
			if isElsewhere(ours[i].Err) || ours[i].IsNil() || theirs[i].IsNil() {
				continue // the next listing finds it, if it is left
			}
			if err := (cluster.Replies{ours[i], theirs[i]}).Err(); err != nil {
				return err
			}
			both = append(both, key)
			loser, holder := theirs[i].Text(), m.target
			if rule == TargetWins {
				loser, holder = ours[i].Text(), m.source
			}
			if !samePayload(ours[i].Text(), theirs[i].Text()) {
				losers = append(losers, rescued{holder.Address, database, key, loser})
			}
		}
		if err := m.save("keys differ between two nodes; the copies that clients were not being served", losers); err != nil {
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
		return asking(ctx, source, "DEL", keys...).Err()
	}
	for _, key := range keys {
		if err := m.sendOne(ctx, database, key, "REPLACE").Err; err != nil {
			return err
		}
		m.options.Carried(1)
	}
	return nil
}

func (m *Migrator) sendOne(ctx context.Context, database int, key string, options ...string) cluster.Reply {
	timeout := m.timeout(1)
	reply := m.withMigrateTimeout(m.source.Conn.Database(database), timeout).Do(ctx, m.destination.command(database, timeout, []string{key}, options...)...)
	if receipt := (Receipt{Database: database}); reply.Text() == "OK" && !slices.Contains(options, "COPY") {
		receipt.add([]string{key}, reply)
		m.report(ctx, receipt)
	}
	return reply
}

// ForEachKey runs a command for each key, on a node that owns or imports its slot.
func ForEachKey(ctx context.Context, conn cluster.Conn, name string, keys ...string) cluster.Replies {
	replies := conn.Pipeline(ctx, keyCommands(name, keys)...)
	if slices.ContainsFunc(replies, func(r cluster.Reply) bool { return compat.Is(r.Err, compat.Moved) }) {
		return asking(ctx, conn, name, keys...)
	}
	return replies
}

// asking runs a command for each key, even on a node that is only importing its slot.
func asking(ctx context.Context, conn cluster.Conn, name string, keys ...string) cluster.Replies {
	var replies cluster.Replies
	for pair := range slices.Chunk(conn.Pipeline(ctx, withAsking(keyCommands(name, keys))...), 2) {
		if pair[0].Err != nil {
			pair[1] = pair[0]
		}
		replies = append(replies, pair[1])
	}
	return replies
}

func keyCommands(name string, keys []string) []cluster.Command {
	commands := make([]cluster.Command, len(keys))
	for i, key := range keys {
		commands[i] = cluster.Command{name, key}
	}
	return commands
}

func withAsking(commands []cluster.Command) (all []cluster.Command) {
	for _, command := range commands {
		all = append(all, cluster.Command{"ASKING"}, command)
	}
	return all
}

// isElsewhere matches what a migrating node says of a key that it does not hold.
func isElsewhere(err error) bool { return compat.Is(err, compat.Ask) }

// samePayload ignores the footer, which holds the server's format version.
func samePayload(a, b string) bool {
	const footer = 10
	return len(a) >= footer && len(a) == len(b) && a[:len(a)-footer] == b[:len(b)-footer]
}
