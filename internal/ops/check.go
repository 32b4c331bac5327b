package ops

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/inspect"
	"github.com/rcm-cli/rcm/internal/inspect/top"
	"github.com/rcm-cli/rcm/internal/move/atomicmigration"
	"github.com/rcm-cli/rcm/internal/move/copyswitch"
	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/internal/server/holder"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/replicas"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// CheckOptions say how much a check looks at.
type CheckOptions struct {
	// Search counts every master's keys in the slots of others.
	Search  bool
	Ignore  []health.Code
	Zones   []Zone
	Weights []Weight

	// NoAudit skips the audit of settings, placement and replicas. Of the findings about stray
	// keys, refused writes and diverged replicas, it keeps only the errors.
	NoAudit bool
	// MoveIsFault reports the open slots of rcm's own move too.
	MoveIsFault bool
}

// CheckReport is what a check found, gravest first.
type CheckReport struct {
	Snapshot *cluster.Snapshot
	Holder   *holder.Holder // of the lock, or nil
	// DuringMove means that an rcm is moving slots, so the findings that this explains are left out.
	DuringMove        bool
	Findings, Ignored []health.Finding
	// Foreign holds each master's stray keys, after a search.
	Foreign map[cluster.NodeID]slotstats.Counts
}

// Check changes nothing. It reads the nodes at different times, so it starts again if a move
// that has ended meanwhile could explain a finding.
func (c *Cluster) Check(ctx context.Context, options CheckOptions) (report CheckReport, err error) {
	found, err := c.finder().Find(ctx)
	if err := c.begin(ctx, found, err); err != nil {
		return report, err
	}
	var layout health.Layout
	var orphans []Weight
	if layout.Zones, err = c.zonesOf(ctx, options.Zones, found.Nodes); err != nil {
		return report, err
	}
	if layout.Weights, orphans, err = weightsByMaster(found.Snapshot, options.Weights); err != nil {
		return report, err
	}
	for _, w := range orphans { // a dead node must not stop a check
		c.warn(w.orphaned())
	}
	const attempts = 3
	for attempt := 1; ; attempt++ {
		if report, err = c.checkOnce(ctx, found, layout, options); err != nil || options.MoveIsFault || !health.ShowsMove(report.Findings) {
			break
		}
		later, err := c.finder().Find(ctx)
		if err != nil { // report the earlier findings
			break
		}
		if report.DuringMove {
			report.Findings = health.DuringMove(report.Findings, found.Snapshot, later.Snapshot)
		}
		if report.DuringMove || attempt == attempts || health.SameSlots(found.Snapshot, later.Snapshot) {
			break
		}
		found, c.Snapshot = later, later.Snapshot
	}
	report.Ignored, report.Findings = health.Split(report.Findings, options.Ignore)
	return report, cmp.Or(err, context.Cause(ctx))
}

func (c *Cluster) checkOnce(ctx context.Context, found discover.Cluster, layout health.Layout, options CheckOptions) (report CheckReport, err error) {
	s := found.Snapshot
	var writeRates map[cluster.NodeID]int64
	var facts map[cluster.NodeID]health.Facts
	var diverged map[cluster.NodeID]nodestate.Divergence
	var refusals []*nodestate.WriteRefusal
	var asking sync.WaitGroup
	defer asking.Wait()
	asking.Go(func() { // in turn, so that one connection to each node serves both
		if refusals = nodestate.RefusingOwners(ctx, c.Client, s); !options.NoAudit {
			facts = readFacts(ctx, c.Client, s)
		}
	})
	asking.Go(func() {
		diverged = replicas.Diverged(ctx, c.Client, s, s.Filter((*cluster.Node).IsReplica), 5*time.Second)
	})
	if !options.NoAudit {
		asking.Go(func() { writeRates = measureWrites(ctx, c.Client, health.BusyMasters(s)) })
	}
	first, unreadable := holder.Find(ctx, c.Client, s)
	migrations, err := readMigrations(ctx, c.Client, s)
	if err != nil && ctx.Err() == nil {
		c.warnf("could not look for atomic migrations: %v", err)
	}
	findings := append(health.CheckAll(found), health.Migrations(s, migrations)...)
	var strays []health.Finding
	if len(migrations) == 0 { // a migration's target has keys in slots that it does not own yet
		strays = health.EvidentStrays(found)
	}
	if options.Search {
		var hidden map[cluster.NodeID]int64
		if report.Foreign, hidden, err = slotstats.Foreign(ctx, c.Client, s); err != nil {
			return CheckReport{}, fmt.Errorf("cannot search for multiple owners: %w", err)
		}
		strays = slices.DeleteFunc(strays, func(f health.Finding) bool { return f.Nodes[0].IsMaster() }) // the search reports these in more detail
		strays = slices.Concat(health.Strays(found, report.Foreign), health.HiddenStrays(found, hidden), strays)
	}
	leftovers, err := copyswitch.FindStale(ctx, c.Client, s, cluster.AllSlots())
	if err != nil && ctx.Err() == nil {
		c.warnf("could not look for what a move has left: %v", err)
	}
	strays = health.Leftovers(s, leftovers.Stale, strays)
	asking.Wait()
	for _, m := range migrations { // their traffic does not come from applications
		delete(writeRates, m.Source)
		delete(writeRates, m.Target)
	}
	for id, rate := range writeRates {
		own := facts[id]
		own.WriteRate = rate
		facts[id] = own
	}
	if further := slices.Concat(strays, health.Refusals(s, refusals), health.Diverged(s, diverged)); !options.NoAudit {
		findings = slices.Concat(findings, further, health.Audit(s, facts, layout))
	} else {
		findings = append(findings, health.Errors(further)...)
	}
	report.Snapshot, report.Holder = s, first
	if health.ShowsMove(findings) && !first.IsMoving() && unreadable == nil { // a move may have begun since
		report.Holder, _ = holder.Find(ctx, c.Client, s) // it has just been readable
	}
	if report.Holder != nil {
		findings = append(findings, health.Lock(report.Holder))
	}
	switch report.DuringMove = !options.MoveIsFault && report.Holder.IsMoving(); {
	case unreadable != nil:
		health.DoubtMove(findings, "another rcm may be at work; telling needs PUBSUB NUMSUB and CLIENT LIST")
	case report.Holder != nil && !report.Holder.IsMoving():
		health.DoubtMove(findings, "the lock is held, so check again when it is free")
	}
	health.SortBySeverity(findings)
	report.Findings = findings
	return report, nil
}

// CheckTopology is the part of a check that needs only snapshots, starting with the latest.
func (c *Cluster) CheckTopology(ctx context.Context) CheckReport {
	s := c.Snapshot
	h, _ := holder.Find(ctx, c.Client, s) // a user who may not ask sees no holder
	findings := health.Check(s)
	if h.IsMoving() && health.ShowsMove(findings) && c.refresh(ctx) == nil {
		findings = health.DuringMove(findings, s, c.Snapshot)
	}
	return CheckReport{Snapshot: s, Holder: h, DuringMove: h.IsMoving(), Findings: findings}
}

func readMigrations(ctx context.Context, client *cluster.Client, s *cluster.Snapshot) ([]health.Migration, error) {
	jobs, err := atomicmigration.Active(ctx, client, s)
	return list.Map(jobs, func(job atomicmigration.Job) health.Migration {
		return health.Migration{
			Source: job.Source, Target: job.Target, Slots: job.Slots,
			Stage: strings.TrimSuffix(job.Stage+": "+job.Message, ": "), Failing: job.State == atomicmigration.Retrying,
			Driver: job.Driver(), Cancel: strings.Join(job.CancelCommand(), " "),
		}
	}), err
}

// Samples yields a sample at once, which has no rates yet, and then one at each interval
// until ctx ends. It needs no snapshot, since taking one waits for every frozen node.
func (c *Cluster) Samples(ctx context.Context, interval time.Duration) (iter.Seq[top.Sample], error) {
	sampler, err := top.NewSampler(ctx, c.Client, c.Given)
	if err != nil {
		return nil, ConnectError{err}
	}
	return func(yield func(top.Sample) bool) {
		for {
			next := time.Now().Add(interval)
			sample, err := sampler.Sample(ctx)
			if err != nil || !yield(sample) || poll.Sleep(ctx, time.Until(next)) != nil {
				return
			}
		}
	}, nil
}

// ReadSlowLogs asks every node for up to count entries. A node's failure is in its log.
func (c *Cluster) ReadSlowLogs(ctx context.Context, count int) ([]inspect.Slowlog, error) {
	logs := cluster.AskAll(c.Snapshot.Nodes, func(node *cluster.Node) inspect.Slowlog {
		return inspect.ReadSlowlog(ctx, c.Client.Conn(node), node, count)
	})
	return logs, context.Cause(ctx)
}
