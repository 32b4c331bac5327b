// Package transfer copies keys from a source into a cluster. Everything passes
// through this process, so the source needs no route to the cluster.
//
// Each server of the source is scanned, and workers take its keys in batches: one pipeline
// reads a batch, and one for each master writes it. A key is copied singly instead if it is
// large, exists already, is redirected or has a dump that the target refuses.
package transfer

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/compat"
	"github.com/rcm-cli/rcm/internal/each"
	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/internal/risk"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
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

	target *target
}

// Prepare inspects the source and the target, and changes neither.
func Prepare(ctx context.Context, client *cluster.Client, snapshot *cluster.Snapshot, src *source.Source, options Options) (*Plan, error) {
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
	p := &Plan{Source: src, Options: options, Masters: len(t.masters), Warnings: slices.Clone(src.Warnings), Risks: slices.Clone(src.Risks), target: t}

	inventories, err := each.Map(parts, func(part source.Part) (inventory, error) { return p.inspectPart(ctx, part) })
	if err != nil {
		return nil, err
	}
	keys, libraries := map[int]int64{}, map[string]string{}
	for _, s := range inventories {
		for db, n := range s.keys {
			keys[db] += n
		}
		maps.Copy(libraries, s.libraries)
		if s.librariesHidden != nil {
			p.Warnings = append(p.Warnings, fmt.Sprintf("function libraries, if there are any, stay behind: %v", s.librariesHidden))
		}
	}
	p.Libraries = slices.Sorted(maps.Keys(libraries))
	if p.Databases, err = p.mapDatabases(ctx, keys); err != nil {
		return nil, err
	}
	if withoutInfo := snapshot.Filter(func(n *cluster.Node) bool { return n.IsMaster() && n.Reachable() && n.Info["used_memory"] == "" }); len(withoutInfo) > 0 {
		p.Risks = append(p.Risks, risk.Risk{
			Code: MemoryUnchecked, Flag: risk.Eviction, Remedy: "allow INFO",
			Message: fmt.Sprintf("INFO is denied on %s, so rcm cannot stop before keys are evicted there", phrase.List(withoutInfo)),
		})
	}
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

// DoubtStrays returns a warning if so many of the keys are strays that the pool's ring may be
// wrong. With the wrong one, half of them or more look like strays.
func (p *Plan) DoubtStrays(strays, keys int64) string {
	if p.Source.Kind != source.Twemproxy || p.Source.Layout == nil || strays <= keys/3 {
		return ""
	}
	return fmt.Sprintf("%d%% of the keys are strays; make sure that the proxy runs with this very file, and see --pool-arch", 100*strays/keys)
}

// inventory is what one server of the source holds.
type inventory struct {
	info            cluster.Info
	keys            map[int]int64     // how many, by database
	libraries       map[string]string // code by name
	librariesHidden error
}

func (p *Plan) inspectPart(ctx context.Context, part source.Part) (s inventory, err error) {
	if part.Unloaded {
		return inventory{keys: part.Keys}, nil
	}
	err = part.Visit(ctx, func(ctx context.Context, server cluster.Conn) (err error) {
		s, err = p.inspectServer(ctx, server)
		return err
	})
	return s, err
}

// ErrSameCluster means that the source is a node of the target.
var ErrSameCluster = errors.New("the source and the target are the same cluster")

func (p *Plan) inspectServer(ctx context.Context, server cluster.Conn) (inventory, error) {
	info, err := layout.Describe(ctx, server)
	if err != nil {
		return inventory{}, err
	}
	if info.Int("cluster_enabled") == 1 && p.target.snapshot.Node(cluster.NodeID(server.Do(ctx, "CLUSTER", "MYID").Text())) != nil {
		return inventory{}, ErrSameCluster
	}
	s := inventory{info: info}
	if s.keys, err = p.findDatabases(ctx, server, info); err != nil {
		return s, err
	}
	if s.libraries, err = listLibraries(ctx, server); !compat.Barred(err) {
		return s, err
	}
	if compat.Functions.In(info.Version()) {
		s.librariesHidden = err
	}
	return s, nil
}
