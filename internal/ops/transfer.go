package ops

import (
	"context"
	"time"

	"github.com/rcm-cli/rcm/internal/transfer"
	"github.com/rcm-cli/rcm/internal/transfer/source"
)

// Transfer copies the keys of a source into the cluster once. It takes no lock, since the
// cluster may be resharded meanwhile.
type Transfer struct {
	*transfer.Plan
	// ListKeys asks for a [KeysWritten] event for each batch.
	ListKeys bool

	cluster *Cluster
}

// Transferred is the outcome of a transfer, whether or not it got to its end.
type Transferred struct {
	transfer.Report
	Took time.Duration
}

// PlanTransfer inspects the source and the cluster.
func (c *Cluster) PlanTransfer(ctx context.Context, src *source.Source, options transfer.Options) (*Transfer, error) {
	plan, err := transfer.Prepare(ctx, c.Client, c.Snapshot, src, options, c.Consent)
	return &Transfer{Plan: plan, cluster: c}, err
}

// Run copies the keys.
func (t *Transfer) Run(ctx context.Context) (Transferred, error) {
	c, start := t.cluster, time.Now()
	secondScan := t.Options.Verify && !t.Options.Move
	observer := transfer.Observer{Waiting: c.note, Unconfirmed: c.alert, Progress: func(counts transfer.Counts) {
		c.Report(TransferProgress{Counts: counts, AllKeys: t.expectedKeys(), SecondScan: secondScan})
	}}
	if t.ListKeys {
		observer.Written = func(keys []transfer.Written) { c.Report(KeysWritten(keys)) }
	}
	end := c.startTask("")
	report, err := t.Plan.Run(ctx, observer)
	end()
	return Transferred{report, time.Since(start)}, err
}

// expectedKeys is 0 if nobody knows.
func (t *Transfer) expectedKeys() int64 {
	if keys, known := t.Keys(); known && t.Options.Match == "" {
		return keys
	}
	return 0
}
