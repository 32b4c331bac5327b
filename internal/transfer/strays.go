package transfer

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/transfer/source"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// withoutStrays drops the keys that the source's clients do not see on this server, and counts them.
func (p *pass) withoutStrays(ctx context.Context, keys []string) ([]string, error) {
	var strays []string
	if p.part.Serves != nil {
		keys, strays = split(keys, func(key string) bool { return p.part.Serves(p.db.From, key) })
	}
	for _, server := range p.part.OutrankedBy {
		held, err := p.holds(ctx, server, p.db.From, keys)
		if err != nil {
			return nil, err
		}
		var outranked []string
		keys, outranked = split(keys, func(key string) bool { return !held[key] })
		strays = append(strays, outranked...)
	}
	if p.verifying {
		return keys, nil
	}
	return keys, p.countStrays(ctx, p.server, p.part.Name, p.db, strays)
}

// split returns the keys that keep accepts, in the same slice, and the others.
func split(keys []string, keep func(key string) bool) (kept, others []string) {
	kept = keys[:0]
	for _, key := range keys {
		if keep(key) {
			kept = append(kept, key)
		} else {
			others = append(others, key)
		}
	}
	return kept, others
}

func (j *job) countStrays(ctx context.Context, server cluster.Conn, name string, db Database, strays []string) error {
	if len(strays) == 0 {
		return nil
	}
	j.tally.addStrays(name, strays)
	j.withStrays.Store(name, true)
	unserved, err := j.findUnserved(ctx, server, db, strays)
	for _, key := range unserved {
		// A move may have taken the key from the server that the proxy uses for it.
		moved, lookupErr := j.written.has(db.To, key)
		if err = cmp.Or(err, lookupErr); !moved {
			j.tally.addUnserved(name, []string{key})
		}
	}
	return err
}

// recordMoving is called before a key is deleted from the source.
func (w *worker) recordMoving(it *item) error {
	if w.Source.Home == nil {
		return nil
	}
	return w.written.add(w.db.To, it.key)
}

// checkSlotStrays finds the keys of a cluster or a backup that are only on a node which does not
// serve their slot, as after a move that was abandoned. It asks the target once that has all the
// rest, since the files of a backup are loaded one at a time.
func (j *job) checkSlotStrays(ctx context.Context) error {
	for _, part := range j.Source.Parts {
		if _, found := j.withStrays.Load(part.Name); !found || j.Source.Kind == source.Twemproxy {
			continue
		}
		if err := part.Visit(ctx, func(ctx context.Context, server cluster.Conn) error { return j.checkSlotStraysOn(ctx, part, server) }); err != nil {
			return err
		}
	}
	return nil
}

func (j *job) checkSlotStraysOn(ctx context.Context, part source.Part, server cluster.Conn) error {
	s, err := j.inspectServer(ctx, server)
	if err != nil {
		return err
	}
	for _, db := range slices.DeleteFunc(s.databases, func(db Database) bool { return !db.Copied }) {
		if err := j.scanServer(ctx, server.Database(db.From), func(keys []string) error {
			for _, key := range slices.DeleteFunc(keys, func(key string) bool { return part.Serves(db.From, key) }) {
				exists := j.target.run(ctx, db.To, key, cluster.Command{"EXISTS", key})[0]
				if exists.Err != nil {
					return exists.Err
				}
				if exists.Int() == 0 {
					j.tally.addUnserved(part.Name, []string{key})
				}
			}
			return nil
		}); err != nil {
			return err
		}
	}
	return nil
}

// findUnserved returns those of a server's strays that are the only key of their name. The
// pool's file may then not be the proxy's, and they may be live.
func (p *Plan) findUnserved(ctx context.Context, server cluster.Conn, db Database, strays []string) ([]string, error) {
	if p.Source.Home == nil {
		return nil, nil
	}
	byHome := map[cluster.Address][]string{}
	for _, key := range strays {
		home := p.Source.Home(key).Address()
		byHome[home] = append(byHome[home], key)
	}
	var unserved []string
	for _, home := range slices.SortedFunc(maps.Keys(byHome), cluster.Address.Compare) {
		keys := byHome[home]
		held, err := p.holds(ctx, p.Source.Home(keys[0]), db.From, keys)
		if err != nil {
			return nil, err
		}
		unserved = append(unserved, slices.DeleteFunc(keys, func(key string) bool { return held[key] })...)
	}
	return p.stillHeld(ctx, server, db, unserved)
}

// stillHeld leaves out the keys that have expired or been deleted.
func (p *Plan) stillHeld(ctx context.Context, server cluster.Conn, db Database, keys []string) ([]string, error) {
	held, err := p.holds(ctx, server, db.From, keys)
	return slices.DeleteFunc(keys, func(key string) bool { return !held[key] }), err
}

// sampleStrays looks at one page of a backend's keys. With the wrong hash, half of them or more
// are unserved.
func (p *Plan) sampleStrays(ctx context.Context, part source.Part, server cluster.Conn) ([]risk.Risk, error) {
	if p.Source.Home == nil {
		return nil, nil
	}
	db := Database{From: *p.picked()}
	keys, err := firstKeys(ctx, server.Database(db.From), p.Options.Match)
	if err != nil {
		return nil, err
	}
	served, strays := split(keys, func(key string) bool { return part.Serves(db.From, key) })
	unserved, err := p.findUnserved(ctx, server, db, strays)
	if len(unserved) == 0 || err != nil {
		return nil, err
	}
	howMany := fmt.Sprintf("keys (%d in a sample of %s)", len(unserved), phrase.Count(len(served)+len(strays), "key"))
	return []risk.Risk{unservedRisk(howMany, Stray{unserved[0], part.Name})}, nil
}

// HasStrays reports whether the source's servers may hold keys that its clients do not see.
func (m *Mirror) HasStrays() bool { return m.Source.Home != nil }

// IsStray reports whether a proxy would look for a key on another server than this.
func (m *Mirror) IsStray(server int, key string) bool {
	return m.HasStrays() && m.From.Owner(key) != server
}

// CountChangedStrays takes the strays of a server for which a change was reported. One that still
// exists was written there, so it is newer than the key that is copied.
func (m *Mirror) CountChangedStrays(ctx context.Context, server int, keys []string) error {
	from := m.From.Servers[server]
	written, err := m.stillHeld(ctx, from.Conn, m.databases[0], keys) // a proxy has one database
	if err == nil {
		m.tally.addUnserved(from.Address().String(), written)
	}
	return err
}
