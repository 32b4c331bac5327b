package ops

import (
	"context"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// CreateOptions say how the given servers become a cluster.
type CreateOptions struct {
	Replicas int
	Wait     time.Duration // for servers that are still starting
	Zones    []Zone

	// AllowLockedOut only warns of a replica that lacks masterauth, and so could never sync.
	AllowLockedOut bool
	// AnyPlacement leaves out the warnings about hosts and zones.
	AnyPlacement bool
	// ReportResult asks for an [Observed] event with the new cluster.
	ReportResult bool
	// Admit, if set, may refuse the servers first.
	Admit func(ctx context.Context, candidates []membership.Candidate, replicas int) error
}

// Create forms a cluster.
type Create struct {
	*membership.CreatePlan
	Review Review
	Zones  placement.Zones

	c            *Cluster
	reportResult bool
}

// PlanCreate locks the given servers, and lays out a cluster on them.
func (c *Cluster) PlanCreate(ctx context.Context, o CreateOptions) (*Create, error) {
	if o.Replicas >= len(c.Given) {
		return nil, optionErrorf("a master with %s takes more than %s", phrase.Count(o.Replicas, "replica"), phrase.Count(len(c.Given), "node"))
	}
	candidates, err := c.inspectLocked(ctx, o.Wait)
	if err == nil && o.Admit != nil {
		err = o.Admit(ctx, candidates, o.Replicas)
	}
	create := &Create{c: c, reportResult: o.ReportResult}
	// If a server does not answer, an error about its --zone would hide that.
	if nodes := allAnswering(candidates); err == nil && nodes != nil {
		create.Zones, err = c.zonesOf(ctx, o.Zones, nodes)
	}
	if err != nil {
		return nil, err
	}
	create.CreatePlan, err = membership.PlanCreate(candidates, membership.CreateOptions{Replicas: o.Replicas, Zones: create.Zones, AllowLockedOut: o.AllowLockedOut})
	if err != nil {
		return nil, err
	}
	create.Review = reviewCreate(create.CreatePlan, o.AnyPlacement)
	return create, nil
}

func reviewCreate(plan *membership.CreatePlan, anyPlacement bool) Review {
	review, missed := Review{Risks: plan.Risks, Harmless: plan.Stage == membership.Made}, plan.Missed
	if len(plan.Shards) < 3 {
		review.warnf("with fewer than 3 masters, no majority is left to fail over one that dies")
		missed = list.Filter(missed, func(r placement.Risk) bool {
			return r.Kind != placement.HostMajority && r.Kind != placement.ZoneMajority
		})
	}
	if !anyPlacement {
		review.warnOfPlacement("", missed)
	}
	if plan.LockedOut != nil {
		review.warnOfLockOut(plan.LockedOut...)
	}
	return review
}

// inspectLocked takes no lock if a server does not answer, since the planner then refuses.
func (c *Cluster) inspectLocked(ctx context.Context, maxWait time.Duration) ([]membership.Candidate, error) {
	candidates, err := c.operator().InspectServers(ctx, c.Given, maxWait)
	views := list.Map(allAnswering(candidates), func(n *cluster.Node) *cluster.View { return n.View })
	if err != nil || c.DryRun || views == nil {
		return candidates, err
	}
	if err := c.lockNodes(ctx, cluster.NewSnapshot(views[0], views[1:]...)); err != nil {
		return nil, err
	}
	return c.operator().InspectServers(ctx, c.Given, 0)
}

// allAnswering returns nil unless every candidate answers.
func allAnswering(candidates []membership.Candidate) []*cluster.Node {
	if slices.ContainsFunc(candidates, func(c membership.Candidate) bool { return c.Err != nil }) {
		return nil
	}
	return list.Map(candidates, func(c membership.Candidate) *cluster.Node { return c.Node })
}

// Run returns when every node serves.
func (cr *Create) Run(ctx context.Context) error {
	c := cr.c
	end := c.startTask("")
	err := c.operator().Create(ctx, cr.CreatePlan)
	if end(); err != nil || !cr.reportResult {
		return err
	}
	if err = c.refresh(ctx); err == nil {
		c.Report(Observed{Snapshot: c.Snapshot})
	}
	return err
}
