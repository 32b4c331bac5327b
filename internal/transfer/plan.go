// Package transfer plans, runs and verifies an import: the copy of a source's keys and function
// libraries into a cluster. Everything passes through this process, so the source needs no route
// to the cluster.
//
// [Plan.Run] scans each server of the source once, and gives the names to package copier. A
// [Mirror] offers the same scans and copiers to package follow, which repeats them as keys change.
package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/keyname"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/transfer/copier"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/internal/transfer/source"
	"github.com/rcm-cli/rcm/internal/transfer/target"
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
	Follow   bool // the plan is for a [Mirror]
	Existing Policy
	Verify   bool
	Patterns keyname.Patterns
	Database *int          // nil for all that the target has
	Rate     int64         // in bytes per second; 0 for no limit
	Timeout  time.Duration // how long a server may stay silent, or go on refusing a key
}

// Plan is a transfer that is ready to run.
type Plan struct {
	Source    *source.Source
	Target    *target.Cluster
	Options   Options
	Databases []Database
	Libraries []string
	Risks     []risk.Risk
	Consent   *risk.Consent // decides on the risks that show only during the run

	evicted *sync.Map // the first count of evicted keys that was seen on each server of the source, by run ID
}

// Prepare inspects the source and the target, and changes neither.
func Prepare(ctx context.Context, client *cluster.Client, snapshot *cluster.Snapshot, src *source.Source, options Options, consent *risk.Consent) (*Plan, error) {
	if options.Move && src.Unmovable != "" {
		return nil, fmt.Errorf("keys cannot be moved out of %s, which %s; copy them instead", src.Name, src.Unmovable)
	}
	if options.Follow && src.Layout == nil {
		return nil, fmt.Errorf("writes to %s cannot be followed, since it %s", src.Name, src.Unmovable)
	}
	parts, err := partsToInspect(ctx, src, options)
	if err != nil {
		return nil, fmt.Errorf("cannot read the source: %w", err)
	}
	t, err := target.Open(ctx, client, snapshot, options.Timeout)
	if err != nil {
		return nil, err
	}
	p := &Plan{Source: src, Target: t, Options: options, Risks: slices.Clone(src.Risks), Consent: consent, evicted: new(sync.Map)}

	inventories, err := list.MapAtOnce(parts, func(part source.Part) (inventory, error) { return p.inspectPart(ctx, part) })
	if err != nil {
		return nil, err
	}
	keys, libraries := map[int]int64{}, map[string]string{}
	for _, s := range inventories {
		for _, db := range s.databases {
			keys[db.From] += db.Keys
		}
		maps.Copy(libraries, s.libraries)
		p.Risks = append(p.Risks, s.risks...)
	}
	p.Libraries = slices.Sorted(maps.Keys(libraries))
	if p.Databases, err = p.mapDatabases(ctx, keys); err != nil {
		return nil, err
	}
	// The same risks again, with the keys of all servers counted.
	for _, total := range list.FlatMap(p.Databases, p.LeavingOut) {
		if i := slices.IndexFunc(p.Risks, total.SameAs); i >= 0 {
			p.Risks[i] = total
		}
	}
	if options.Move {
		p.Risks = append(p.Risks, t.DeletionRisks()...)
	}
	p.Risks = risk.Distinct(append(p.Risks, t.MemoryRisks()...))
	return p, nil
}

// partsToInspect lets slots move in a source whose writes are followed.
func partsToInspect(ctx context.Context, src *source.Source, options Options) ([]source.Part, error) {
	if !options.Follow {
		return src.Parts, src.Unsettled
	}
	l, err := src.Layout(ctx)
	if err != nil {
		return nil, err
	}
	return list.Map(l.Servers, func(s layout.Server) source.Part { return src.PartOf(s.Conn) }), nil
}

// Keys returns how many keys the chosen databases hold, and whether the source has told.
func (p *Plan) Keys() (total int64, known bool) {
	known = p.Source.Kind != source.Backup || len(p.Databases) > 0
	for _, db := range p.Databases {
		if db.Copied {
			total, known = total+db.Keys, known && db.Keys > 0
		}
	}
	return total, known
}

type inventory struct {
	info      cluster.Info
	databases []Database
	libraries map[string]string // code by name
	risks     []risk.Risk
}

// inspectPart takes the inventory for a plan. It loads no file.
func (p *Plan) inspectPart(ctx context.Context, part source.Part) (s inventory, err error) {
	if part.Unloaded {
		s.databases, err = p.mapDatabases(ctx, part.Keys)
		if p.Options.Patterns.IsZero() { // or else only the loaded file can tell
			s.risks = list.FlatMap(s.databases, p.LeavingOut)
		}
		return s, err
	}
	err = part.Visit(ctx, func(ctx context.Context, server cluster.Conn) (err error) {
		if s, err = p.inspectServer(ctx, server); err != nil {
			return err
		}
		unserved, err := p.sampleStrays(ctx, part, server)
		s.risks = slices.Concat(s.risks, unserved, p.newSource(ctx, server, s.info).Risks(ctx))
		return err
	})
	return s, err
}

func (p *Plan) inspectServer(ctx context.Context, server cluster.Conn) (s inventory, err error) {
	if s.info, err = layout.Describe(ctx, server); err != nil {
		return s, err
	}
	if s.info.Int("cluster_enabled") == 1 && p.Target.Snapshot.Node(cluster.NodeID(server.Do(ctx, "CLUSTER", "MYID").Text())) != nil {
		return s, errors.New("the source and the target are the same cluster")
	}
	keys, err := source.Databases(ctx, server, s.info, p.picked(), p.Options.Timeout)
	if err != nil {
		return s, err
	}
	if s.databases, err = p.mapDatabases(ctx, keys); err != nil {
		return s, err
	}
	leftOut, err := p.leftOutOn(ctx, server, s.info, s.databases)
	if err != nil {
		return s, err
	}
	s.libraries, s.risks, err = source.Libraries(ctx, server)
	s.risks = append(leftOut, s.risks...)
	return s, err
}

func (p *Plan) newSource(ctx context.Context, server cluster.Conn, info cluster.Info) *copier.Source {
	s := copier.NewSource(ctx, server, info, p.Options.Timeout, p.Consent)
	first, _ := p.evicted.LoadOrStore(info["run_id"], s.EvictedBefore)
	s.EvictedBefore = first.(int64)
	return s
}

// Database is a database of the source that holds keys.
type Database struct {
	From   int   `json:"from"`
	To     int   `json:"to"`
	Keys   int64 `json:"keys"` // 0 if the source does not count them
	Copied bool  `json:"copied"`
}

func copied(databases []Database) []copier.Database {
	databases = list.Filter(databases, func(db Database) bool { return db.Copied })
	return list.Map(databases, func(db Database) copier.Database { return copier.Database{From: db.From, To: db.To} })
}

// picked returns the one database to copy, or nil for all that the target has.
func (p *Plan) picked() *int { return cmp.Or(p.Options.Database, p.Source.Database) }

// mapDatabases sends each database to the same number if the target has that, or else to database 0
// if the user picked it. The one database of a proxy always goes to 0.
func (p *Plan) mapDatabases(ctx context.Context, keys map[int]int64) (databases []Database, err error) {
	picked := p.picked()
	for _, from := range slices.Sorted(maps.Keys(keys)) {
		db := Database{From: from, Keys: keys[from], Copied: picked != nil && *picked == from}
		if p.Source.Database == nil && (picked == nil || db.Copied) {
			has, err := list.MapAtOnce(p.Target.Masters, func(m *target.Master) (bool, error) { return source.Selects(ctx, m.Conn, from) })
			if err != nil {
				return nil, err
			}
			if !slices.Contains(has, false) {
				db.To, db.Copied = from, true
			}
		}
		databases = append(databases, db)
	}
	return databases, nil
}

// LeavingOut returns the risk of not copying a database, unless the user has picked another.
func (p *Plan) LeavingOut(db Database) []risk.Risk {
	if db.Copied || p.Options.Database != nil {
		return nil
	}
	keys, why := "keys", "the cluster has no such database"
	if db.Keys > 0 {
		keys = phrase.Count(db.Keys, "key")
	}
	if p.Source.Database != nil {
		why = fmt.Sprint("the pool uses database ", *p.Source.Database)
	}
	message := fmt.Sprintf("database %d holds %s and is left out, since %s", db.From, keys, why)
	return []risk.Risk{{Code: source.DatabaseLeftOut, Flag: risk.Partial, Subject: strconv.Itoa(db.From), Remedy: "pick one database with --db", Message: message}}
}

// leftOutOn returns the risks of the databases that are left out of one server. A database in which
// no key matches is no risk, unless writes are followed, since one could add such a key.
func (p *Plan) leftOutOn(ctx context.Context, server cluster.Conn, info cluster.Info, databases []Database) (risks []risk.Risk, err error) {
	for _, db := range databases {
		leftOut := p.LeavingOut(db)
		if leftOut != nil && !p.Options.Patterns.IsZero() && !p.Options.Follow {
			keys, err := source.FirstKeys(ctx, server.Database(db.From), p.Options.Patterns, p.Options.Timeout)
			if err != nil {
				return nil, err
			}
			if len(keys) == 0 {
				continue
			}
		}
		risks = append(risks, leftOut...)
	}
	if p.picked() == nil {
		risks = append(risks, source.HiddenDatabases(ctx, server, info)...)
	}
	return risks, nil
}
