// Package transfer copies keys from a source into a cluster. Everything passes
// through this process, so the source needs no route to the cluster.
//
// Each server of the source is scanned, and workers take its keys in batches: one pipeline
// reads a batch, and one for each master writes it. A key is copied singly instead if it is
// large, exists already, is redirected or has a dump that the target refuses.
package transfer

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/internal/support/phrase"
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
	Follow   bool // the plan is for a [Mirror]
	Existing Policy
	Verify   bool
	Match    string // a pattern of SCAN; empty for all keys
	Database *int   // nil for all that the target has
	Rate     int64  // in bytes per second; 0 for no limit
	// Timeout is how long a server may stay silent, or go on refusing a key.
	Timeout time.Duration
}

// MemoryUnchecked is the risk of writing to a master whose memory cannot be read.
const MemoryUnchecked risk.Code = "memory-unchecked"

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

	target *target
	// copied has the names of the keys that any mirror of this plan has been asked to copy.
	copied *nameFilter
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
	t, err := newTarget(ctx, client, snapshot, options.Timeout)
	if err != nil {
		return nil, err
	}
	p := &Plan{Source: src, Options: options, Masters: len(t.masters), Warnings: slices.Clone(src.Warnings), Risks: slices.Clone(src.Risks), Consent: consent, target: t, evicted: new(sync.Map)}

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
		for _, master := range owners(snapshot) {
			p.Risks = append(p.Risks, gate.DeleteCopied(snapshot, master).Risks...)
		}
	}
	if withoutInfo := snapshot.Filter(func(n *cluster.Node) bool { return n.IsMaster() && n.Reachable() && n.Info["used_memory"] == "" }); len(withoutInfo) > 0 {
		p.Risks = append(p.Risks, risk.Risk{
			Code: MemoryUnchecked, Flag: risk.Eviction, Remedy: "allow INFO",
			Message: fmt.Sprintf("INFO is denied on %s, so rcm cannot stop before keys are evicted there", phrase.List(withoutInfo)),
		})
	}
	if options.Follow {
		keys, _ := p.Keys()
		p.copied = newNameFilter(keys)
	}
	p.Risks = risk.Distinct(p.Risks)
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
	if src.Kind == source.Twemproxy { // its servers are fixed, and its parts know their strays
		return src.Parts, nil
	}
	for _, server := range l.Servers {
		parts = append(parts, source.PartAt(server.Conn))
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
