package transfer

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/internal/risk"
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
	unserved, err := j.findUnserved(ctx, server, db, strays)
	j.tally.addUnserved(name, unserved)
	return err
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
		unserved = append(unserved, slices.DeleteFunc(keys, func(key string) bool { return held[key] || p.isMoved(ctx, db, key) })...)
	}
	return p.stillHeld(ctx, server, db, unserved)
}

// isMoved reports whether a move may have taken a key from the server that the proxy uses for it.
func (p *Plan) isMoved(ctx context.Context, db Database, key string) bool {
	return p.Options.Move && p.target.run(ctx, db.To, key, cluster.Command{"EXISTS", key})[0].Int() > 0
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
