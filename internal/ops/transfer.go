package ops

import (
	"context"
	"sync/atomic"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/transfer"
	"github.com/rcm-cli/rcm/internal/transfer/follow"
	"github.com/rcm-cli/rcm/internal/transfer/source"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// TransferOptions say which keys are copied, and how.
type TransferOptions struct {
	transfer.Options
	// HealthyTarget refuses a cluster with any fault in its slots.
	HealthyTarget bool
	// Admit, if set, may refuse the source first.
	Admit func(*source.Source) error
	// Written, if set, is told of each batch that the cluster has confirmed.
	Written func([]transfer.Written)
}

// Transfer copies a source's keys into the cluster once. It takes no lock, so that slots may move meanwhile.
type Transfer struct {
	*transfer.Plan
	written func([]transfer.Written)
	cluster *Cluster
}

// ObserveOwners begins a transfer, which needs only the nodes that own slots.
func (c *Cluster) ObserveOwners(ctx context.Context, o TransferOptions) error {
	err := c.observeReady(ctx, func(_ *cluster.Snapshot, node *cluster.Node) bool { return !node.Slots.IsZero() })
	if err != nil || !o.HealthyTarget {
		return err
	}
	return health.Require(c.Snapshot, health.UnreachableNode, health.FailedNode)
}

// PlanTransfer inspects the source and the cluster.
func (c *Cluster) PlanTransfer(ctx context.Context, src *source.Source, o TransferOptions) (*Transfer, error) {
	if o.Admit != nil {
		if err := o.Admit(src); err != nil {
			return nil, err
		}
	}
	plan, err := transfer.Prepare(ctx, c.Client, c.Snapshot, src, o.Options, c.Consent)
	if err != nil {
		return nil, err
	}
	for _, warning := range src.Warnings {
		c.warn(warning)
	}
	if c.DryRun && o.Verify {
		c.alert("a dry run compares no keys; --verify does that after the copy")
	}
	return &Transfer{plan, o.Written, c}, nil
}

// Run copies the keys. It returns a report even if it fails.
func (t *Transfer) Run(ctx context.Context) (transfer.Report, error) {
	c, secondScan := t.cluster, t.Options.Verify && !t.Options.Move
	defer c.startTask("")()
	return t.Plan.Run(ctx, transfer.Observer{Waiting: c.note, Unconfirmed: c.alert, Written: t.written, Progress: func(counts transfer.Counts) {
		c.Report(TransferProgress{Counts: counts, AllKeys: t.expectedKeys(), SecondScan: secondScan})
	}})
}

// expectedKeys is 0 if nobody knows.
func (t *Transfer) expectedKeys() int64 {
	if keys, known := t.Keys(); known && t.Options.Patterns.IsZero() {
		return keys
	}
	return 0
}

// AskCutover is [follow.Observer.Ask] with a way to read the latest status.
type AskCutover func(ctx context.Context, manual bool, status func() follow.Status) error

// Follow runs a plan that was prepared from the transfer's. It keeps the cluster up to date, and
// returns without an error only after a cutover. ask is used only if the plan is attended.
func (t *Transfer) Follow(ctx context.Context, plan *follow.Plan, ask AskCutover) (follow.Report, error) {
	c := t.cluster
	var latest atomic.Pointer[follow.Status]
	latest.Store(&follow.Status{})
	defer c.startTask("")()
	return plan.Run(ctx, follow.Observer{
		Notice: func(level advice.Level, text advice.Text) { c.Report(Notice{level, text}) },
		Status: func(status follow.Status) {
			latest.Store(&status)
			c.Report(FollowProgress{status, t.expectedKeys()})
		},
		Ask: func(ctx context.Context, manual bool) error {
			c.Report(Ended{})
			defer c.Report(Started{})
			return ask(ctx, manual, func() follow.Status { return *latest.Load() })
		},
	})
}
