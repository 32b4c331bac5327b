// Package transfer plans, runs and verifies an import: the copy of a source's keys and function
// libraries into a cluster. Everything passes through this process, so the source needs no route
// to the cluster.
//
// [Plan.Run] scans each server of the source once, and gives the names to package copier. A
// [Mirror] offers the same scans and copiers to package follow, which repeats them as keys change.
package transfer

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/support/each"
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
	Match    string // a pattern of SCAN; empty for all keys
	Database *int   // nil for all that the target has
	Rate     int64  // in bytes per second; 0 for no limit
	// Timeout is how long a server may stay silent, or go on refusing a key.
	Timeout time.Duration
}

// Plan is a transfer that is ready to run.
type Plan struct {
	Source    *source.Source
	Options   Options
	Databases []Database
	Libraries []string
	Masters   int
	Warnings  []string
	Risks     []risk.Risk
	// Consent decides on the risks that show only during the run.
	Consent *risk.Consent

	target *target.Cluster
	// evicted has the first count of evicted keys that was seen on each server of the source, by run ID.
	evicted *sync.Map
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
	p := &Plan{Source: src, Options: options, Masters: len(t.Masters), Warnings: slices.Clone(src.Warnings), Risks: slices.Clone(src.Risks), Consent: consent, target: t, evicted: new(sync.Map)}

	inventories, err := each.Map(parts, func(part source.Part) (inventory, error) { return p.inspectPart(ctx, part) })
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
	for _, db := range p.Databases {
		for _, total := range p.LeavingOut(db) {
			if i := slices.IndexFunc(p.Risks, total.SameAs); i >= 0 {
				p.Risks[i] = total
			}
		}
	}
	if options.Move {
		p.Risks = append(p.Risks, t.DeletionRisks()...)
	}
	p.Risks = risk.Distinct(append(p.Risks, t.MemoryRisks()...))
	return p, nil
}

// partsToInspect lets slots move in a source whose writes are followed.
func partsToInspect(ctx context.Context, src *source.Source, options Options) (parts []source.Part, err error) {
	if !options.Follow {
		return src.Parts, src.Unsettled
	}
	l, err := src.Layout(ctx)
	if err != nil {
		return nil, err
	}
	for _, server := range l.Servers {
		parts = append(parts, src.PartOf(server.Conn))
	}
	return parts, nil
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

// inventory is what one server of the source holds.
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
		for _, db := range s.databases {
			if p.Options.Match == "" { // or else only the loaded file can tell
				s.risks = append(s.risks, p.LeavingOut(db)...)
			}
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
	if s.info.Int("cluster_enabled") == 1 && p.target.Snapshot.Node(cluster.NodeID(server.Do(ctx, "CLUSTER", "MYID").Text())) != nil {
		return s, errors.New("the source and the target are the same cluster")
	}
	keys, err := p.findDatabases(ctx, server, s.info)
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
	s.libraries, s.risks, err = sourceLibraries(ctx, server)
	s.risks = append(leftOut, s.risks...)
	return s, err
}

func (p *Plan) newSource(ctx context.Context, server cluster.Conn, info cluster.Info) *copier.Source {
	s := copier.NewSource(ctx, server, info, p.Options.Timeout, p.Consent)
	first, _ := p.evicted.LoadOrStore(info["run_id"], s.EvictedBefore)
	s.EvictedBefore = first.(int64)
	return s
}
