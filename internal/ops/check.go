package ops

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/atomicmigration"
	"github.com/rcm-cli/rcm/internal/discover"
	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/nodestate"
	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/replicas"
	"github.com/rcm-cli/rcm/internal/slotstats"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// CheckOptions say how much a check looks at.
type CheckOptions struct {
	// Search counts every master's keys in the slots of others.
	Search bool
	// Audit also judges settings, placement and replicas. Without it, errors of those
	// kinds that show anyway are only alerts.
	Audit bool
	Zones placement.Zones
}

// Find takes the first snapshot, and looks at every given address.
func (c *Cluster) Find(ctx context.Context) (discover.Cluster, error) {
	found, err := c.finder().Find(ctx)
	return found, c.begin(found, err)
}

// Check returns the findings, gravest first, and after a search each master's stray keys.
func (c *Cluster) Check(ctx context.Context, found discover.Cluster, options CheckOptions) (findings []health.Finding, foreign map[cluster.NodeID]slotstats.Counts, err error) {
	s := found.Snapshot
	var facts map[cluster.NodeID]health.Facts
	var diverged map[cluster.NodeID]health.Divergence
	var refusals []*nodestate.WriteRefusal
	var asking sync.WaitGroup
	defer asking.Wait()
	asking.Go(func() { // in turn, so that one connection to each node serves both
		if refusals = nodestate.RefusingOwners(ctx, c.Client, s); options.Audit {
			facts = readFacts(ctx, c.Client, s)
		}
	})
	asking.Go(func() {
		diverged = replicas.Diverged(ctx, c.Client, s, s.Filter((*cluster.Node).IsReplica), 5*time.Second)
	})
	migrations, err := readMigrations(ctx, c.Client, s)
	if err != nil && ctx.Err() == nil {
		c.warnf("could not look for atomic migrations: %v", err)
	}
	findings = append(health.CheckAll(found), health.Migrations(s, migrations)...)
	var strays []health.Finding
	if len(migrations) == 0 { // their target has keys before it has slots
		strays = health.EvidentStrays(found)
	}
	if options.Search {
		var hidden map[cluster.NodeID]int64
		if foreign, err = slotstats.Foreign(ctx, c.Client, s); err == nil {
			hidden, err = slotstats.HiddenKeys(ctx, c.Client, s)
		}
		if err != nil {
			return nil, nil, fmt.Errorf("cannot search for multiple owners: %w", err)
		}
		strays = slices.DeleteFunc(strays, func(f health.Finding) bool { return f.Nodes[0].IsMaster() }) // the search says more
		findings = slices.Concat(findings, health.Strays(found, foreign), health.HiddenStrays(found, hidden))
	}
	asking.Wait()
	if further := slices.Concat(strays, health.Refusals(s, refusals), health.Diverged(s, diverged)); options.Audit {
		findings = slices.Concat(findings, further, health.Audit(s, facts, options.Zones))
	} else {
		for _, finding := range health.Errors(further) {
			c.alert(fmt.Sprintf("%s; see 'rcm check %s'", finding.Message, s.Entry))
		}
	}
	health.SortBySeverity(findings)
	return findings, foreign, context.Cause(ctx)
}

// readMigrations returns the atomic migrations that are under way.
func readMigrations(ctx context.Context, client *cluster.Client, s *cluster.Snapshot) ([]health.Migration, error) {
	jobs, err := atomicmigration.Active(ctx, client, s)
	var migrations []health.Migration
	for _, job := range jobs {
		migrations = append(migrations, health.Migration{
			Source: job.Source, Target: job.Target, Slots: job.Slots,
			Stage: strings.TrimSuffix(job.Stage+": "+job.Message, ": "), Failing: job.State == atomicmigration.Retrying,
			Driver: job.Driver(), Cancel: strings.Join(job.CancelCommand(), " "),
		})
	}
	return migrations, err
}
