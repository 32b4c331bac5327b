// Package transfer copies keys from a source into a cluster. Everything passes
// through this process, so the source needs no route to the cluster.
//
// Each server of the source is scanned, and workers take its keys in batches:
// one pipeline reads a batch, and one for each master writes it. A key that
// needs more than that, because it is large, exists already, is redirected or
// has a dump that the target refuses, is then settled on its own.
package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/internal/transfer/source"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Policy says what to do about a key that the target has with another value.
type Policy string

// The policies.
const (
	Stop    Policy = "stop"
	Replace Policy = "replace"
	Skip    Policy = "skip"
)

// Options are the choices for a transfer.
type Options struct {
	Move     bool
	Existing Policy
	Verify   bool
	Match    string // a pattern of SCAN; empty for all keys
	Database *int   // nil for all that the target has
	Rate     int64  // in bytes per second; 0 for no limit
	// Timeout is how long a server may stay silent, or go on refusing a key.
	Timeout time.Duration
}

// Database is one of the source's that holds keys.
type Database struct {
	From, To int
	Keys     int64
	Copied   bool
}

// Plan is a transfer that is ready to run.
type Plan struct {
	Source    *source.Source
	Options   Options
	Databases []Database
	Libraries []string
	Masters   int
	Warnings  []string

	target *target
}

// Prepare looks at both sides, and changes neither.
func Prepare(ctx context.Context, client *cluster.Client, snapshot *cluster.Snapshot, src *source.Source, options Options) (*Plan, error) {
	if options.Move && src.Unmovable != "" {
		return nil, fmt.Errorf("keys cannot be moved out of %s, which %s; copy them instead", src.Name, src.Unmovable)
	}
	t, err := newTarget(ctx, client, snapshot, options.Timeout)
	if err != nil {
		return nil, err
	}
	p := &Plan{Source: src, Options: options, Masters: len(t.masters), Warnings: slices.Clone(src.Warnings), target: t}

	keys, libraries := map[int]int64{}, map[string]bool{}
	for _, s := range cluster.AskAll(src.Parts, func(part source.Part) survey { return p.survey(ctx, part) }) {
		if s.err != nil {
			return nil, s.err
		}
		for db, n := range s.keys {
			keys[db] += n
		}
		for _, library := range s.libraries {
			libraries[library.name] = true
		}
		if s.librariesHidden != nil {
			p.Warnings = append(p.Warnings, fmt.Sprintf("function libraries, if there are any, stay behind: %v", s.librariesHidden))
		}
	}
	p.Libraries = slices.Sorted(maps.Keys(libraries))
	if err := p.chooseDatabases(ctx, keys); err != nil {
		return nil, err
	}
	if blind := snapshot.Filter(func(n *cluster.Node) bool { return n.IsMaster() && n.Reachable() && n.Info["used_memory"] == "" }); len(blind) > 0 {
		p.Warnings = append(p.Warnings, fmt.Sprintf("INFO is denied on %s, so rcm cannot stop before keys are evicted there", phrase.List(blind)))
	}
	return p, nil
}

// Keys returns how many keys the chosen databases hold, as far as is known.
func (p *Plan) Keys() (total int64) {
	for _, db := range p.Databases {
		if db.Copied {
			total += db.Keys
		}
	}
	return total
}

func (p *Plan) chooseDatabases(ctx context.Context, keys map[int]int64) error {
	for _, from := range slices.Sorted(maps.Keys(keys)) {
		db, err := p.route(ctx, from, keys[from])
		if err != nil {
			return err
		}
		p.Databases = append(p.Databases, db)
		if !db.Copied && p.Options.Database == nil {
			if err := p.mayLeave(db); err != nil {
				return err
			}
		}
	}
	return nil
}

// route decides where a database goes: under its own number if the target has
// that. One that was picked goes to database 0 otherwise.
func (p *Plan) route(ctx context.Context, from int, keys int64) (Database, error) {
	db := Database{From: from, Keys: keys}
	picked := cmp.Or(p.Options.Database, p.Source.Database)
	if picked != nil && *picked != from {
		return db, nil
	}
	if p.Source.Database != nil {
		db.Copied = true
		return db, nil
	}
	has, err := p.target.hasDatabase(ctx, from)
	if has {
		db.To = from
	}
	db.Copied = has || picked != nil
	return db, err
}

// mayLeave refuses to restore only a part of a backup unasked.
func (p *Plan) mayLeave(db Database) error {
	if p.Source.Kind != source.Backup {
		return nil
	}
	return fmt.Errorf("the backup has keys in database %d, which the target lacks; raise its cluster-databases, or pick one database with --db", db.From)
}

// survey is what one server of the source holds.
type survey struct {
	info            cluster.Info
	keys            map[int]int64
	libraries       []library
	librariesHidden error
	err             error
}

func (p *Plan) survey(ctx context.Context, part source.Part) (s survey) {
	if part.Unloaded {
		return survey{keys: part.Keys}
	}
	err := part.Visit(ctx, func(ctx context.Context, server cluster.Conn) error {
		s = p.surveyServer(ctx, server)
		return s.err
	})
	s.err = err
	return s
}

// ErrSameCluster means that the source is a node of the target.
var ErrSameCluster = errors.New("the source and the target are the same cluster")

func (p *Plan) surveyServer(ctx context.Context, server cluster.Conn) survey {
	info, err := server.Info(ctx)
	if err != nil {
		return survey{err: err}
	}
	if info.Int("cluster_enabled") == 1 && p.target.snapshot.Node(cluster.NodeID(server.Do(ctx, "CLUSTER", "MYID").Text())) != nil {
		return survey{err: ErrSameCluster}
	}
	s := survey{info: info, keys: map[int]int64{}}
	for _, db := range info.Databases() {
		s.keys[db] = info.KeysIn(db)
	}
	if s.libraries, s.err = listLibraries(ctx, server); cluster.Refused(s.err, "NOPERM") {
		if info.Version().AtLeast(7, 0) {
			s.librariesHidden = s.err
		}
		s.err = nil
	}
	return s
}
