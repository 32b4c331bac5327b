package transfer

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/transfer/copier"
	"github.com/rcm-cli/rcm/internal/transfer/source"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// scanServed gives take the keys that the source's clients see on a part. The others are strays,
// which it counts if it is asked to.
func (j *job) scanServed(ctx context.Context, part source.Part, server cluster.Conn, db copier.Database, counting bool, take Take) error {
	return j.scan(ctx, server.Database(db.From), func(keys []string) (err error) {
		var strays, outranked []string
		if part.Serves != nil {
			keys, strays = split(keys, func(key string) bool { return part.Serves(db.From, key) })
		}
		for _, other := range part.OutrankedBy {
			if outranked, keys, err = j.splitHeld(ctx, other, db, keys); err != nil {
				return err
			}
			strays = append(strays, outranked...)
		}
		if counting && len(strays) > 0 {
			if err := j.countStrays(ctx, server, part.Name, db, strays); err != nil {
				return err
			}
		}
		return take(ctx, keys)
	})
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

// splitHeld returns the keys that a server of the source is seen to have, and the others.
func (p *Plan) splitHeld(ctx context.Context, server cluster.Conn, db copier.Database, keys []string) (held, others []string, err error) {
	if len(keys) == 0 {
		return nil, nil, nil
	}
	commands := make([]cluster.Command, len(keys))
	for i, key := range keys {
		commands[i] = cluster.Command{"EXISTS", key}
	}
	replies, next := server.Database(db.From).WithTimeout(p.Options.Timeout).Pipeline(ctx, commands...), 0
	held, others = split(keys, func(string) bool {
		next++
		return replies[next-1].Int() > 0
	})
	return held, others, replies.Err()
}

// missingAtHome returns the keys that are not seen on the server where each belongs. After a
// refusal it still asks the other servers.
func (p *Plan) missingAtHome(ctx context.Context, home func(key string) cluster.Conn, db copier.Database, keys []string) (missing []string, refusal error) {
	byHome := map[cluster.Address][]string{}
	for _, key := range keys {
		address := home(key).Address()
		byHome[address] = append(byHome[address], key)
	}
	for _, address := range slices.SortedFunc(maps.Keys(byHome), cluster.Address.Compare) {
		_, others, err := p.splitHeld(ctx, home(byHome[address][0]), db, byHome[address])
		if err != nil && !cluster.Refused(err) {
			return nil, err
		}
		missing, refusal = append(missing, others...), cmp.Or(refusal, err)
	}
	return missing, refusal
}

// findUnserved returns those of a proxy's strays that are the only key of their name. The pool's
// file may then not be the one that the proxy runs with, and they may be live.
func (p *Plan) findUnserved(ctx context.Context, server cluster.Conn, db copier.Database, strays []string) ([]string, error) {
	if p.Source.Home == nil {
		return nil, nil
	}
	missing, err := p.missingAtHome(ctx, p.Source.Home, db, strays)
	if err != nil {
		return nil, err
	}
	unserved, _, err := p.splitHeld(ctx, server, db, missing) // the others have expired or been deleted
	return unserved, err
}

// sampleStrays looks at one page of a backend's keys. With the wrong hash, half of them or more
// are unserved.
func (p *Plan) sampleStrays(ctx context.Context, part source.Part, server cluster.Conn) ([]risk.Risk, error) {
	if p.Source.Home == nil {
		return nil, nil
	}
	db := copier.Database{From: *p.picked()}
	keys, err := p.firstKeys(ctx, server.Database(db.From), p.Options.Match)
	if err != nil {
		return nil, err
	}
	_, strays := split(keys, func(key string) bool { return part.Serves(db.From, key) })
	unserved, err := p.findUnserved(ctx, server, db, strays)
	if len(unserved) == 0 || err != nil {
		return nil, err
	}
	howMany := fmt.Sprintf("keys (%d in a sample of %s)", len(unserved), phrase.Count(len(keys), "key"))
	return []risk.Risk{unservedRisk(howMany, Stray{unserved[0], part.Name})}, nil
}

func (j *job) countStrays(ctx context.Context, server cluster.Conn, name string, db copier.Database, strays []string) error {
	j.tally.addStrays(name, strays)
	j.withStrays.Store(name, true)
	unserved, err := j.findUnserved(ctx, server, db, strays)
	for _, key := range unserved {
		// A move may have taken the key from the server that the proxy uses for it.
		moved, lookupErr := j.copying.Wrote(db.To, key)
		if err = cmp.Or(err, lookupErr); !moved {
			j.tally.addUnserved(name, key)
		}
	}
	return err
}

// checkSlotStrays finds the keys of a cluster or a backup that are only on a node which does not
// serve their slot, as after a move that was abandoned. It looks for them on the target, once all
// other keys are there, because the files of a backup are loaded one at a time.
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
	for _, db := range copied(s.databases) {
		if err := j.scan(ctx, server.Database(db.From), func(keys []string) error {
			for _, key := range slices.DeleteFunc(keys, func(key string) bool { return part.Serves(db.From, key) }) {
				exists := j.target.Run(ctx, db.To, key, cluster.Command{"EXISTS", key})[0]
				if exists.Err != nil {
					return exists.Err
				}
				if exists.Int() == 0 {
					j.tally.addUnserved(part.Name, key)
				}
			}
			return nil
		}); err != nil {
			return err
		}
	}
	return nil
}

// CountChangedStrays takes the strays of a server for which a change was reported. One that still
// exists was written there, so it is newer than the key that is copied.
func (m *Mirror) CountChangedStrays(ctx context.Context, server int, keys []string) error {
	from := m.From.Servers[server]
	written, _, err := m.splitHeld(ctx, from.Conn, m.Route.Databases[0], keys) // a proxy has one database
	if err == nil {
		m.tally.addUnserved(from.Address().String(), written...)
	}
	return err
}
