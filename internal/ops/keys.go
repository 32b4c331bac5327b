package ops

import (
	"cmp"
	"context"
	"fmt"
	"sync/atomic"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/inspect/keyscan"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// KeysOptions say which keys are scanned, and how.
type KeysOptions struct {
	keyscan.Filter
	keyscan.Options
	Node string // if set, only the slots that this node's shard has at the start
}

// ScanKeys returns a scan of the masters in the snapshot. It takes no lock, and scans again where a change came in between.
func (c *Cluster) ScanKeys(o KeysOptions) (*keyscan.Scan, error) {
	if o.Node != "" {
		master, err := find(c.Snapshot, o.Node)
		if err != nil {
			return nil, err
		}
		if master.IsReplica() {
			if master = c.Snapshot.Node(master.MasterID); master == nil {
				return nil, fmt.Errorf("%s is a replica of no known master", o.Node)
			}
		}
		o.Without = cluster.AllSlots().Minus(master.Slots)
	}
	return c.newScan(o.Filter, o.Options), nil
}

func (c *Cluster) newScan(filter keyscan.Filter, o keyscan.Options) *keyscan.Scan {
	return &keyscan.Scan{Client: c.Client, Snapshot: c.Snapshot, Filter: filter, Options: o, Warn: c.warn, Note: c.note}
}

// StartMeasuring reports a scan's progress as a task.
func (c *Cluster) StartMeasuring(scan *keyscan.Scan) (end func()) {
	scan.Progress = func(p keyscan.Progress) { c.Report(ScanProgress(p)) }
	return c.startTask("Measuring keys")
}

// Deletion removes the keys that a filter chooses. It takes no lock, so that slots may move meanwhile.
type Deletion struct {
	keyscan.Tally
	Filter keyscan.Filter
	Risks  []risk.Risk

	cluster *Cluster
	options keyscan.Options
}

// PlanDeletion counts and measures the keys. The rate is only for deleting them.
func (c *Cluster) PlanDeletion(ctx context.Context, o KeysOptions) (*Deletion, error) {
	scan, err := c.ScanKeys(o)
	if err != nil {
		return nil, err
	}
	defer c.StartMeasuring(scan)()
	scan.Rate = 0
	tally, gaps, err := scan.Tally(ctx)
	if err = cmp.Or(err, gaps.Err("nothing was deleted, since not all keys can be found")); err != nil {
		return nil, err
	}
	d := &Deletion{Tally: tally, Filter: scan.Filter, cluster: c, options: o.Options}
	if c.Snapshot = scan.Snapshot; tally.Keys == 0 {
		return d, nil
	}
	d.Risks = scan.Risks()
	return d, scan.RehearseDeletion(ctx, tally.Examples[0])
}

// Run scans again, and so also deletes keys that have come since the plan. The count is valid even with an error.
func (d *Deletion) Run(ctx context.Context) (int64, keyscan.Gaps, error) {
	c := d.cluster
	if err := c.refresh(ctx); err != nil {
		return 0, nil, err
	}
	defer c.startTask("Deleting keys")()
	var deleted atomic.Int64
	gaps, err := c.newScan(d.Filter, d.options).Delete(ctx, c.Consent, func(keys int64) { c.Report(DeletionProgress{deleted.Add(keys), d.Keys}) })
	return deleted.Load(), gaps, err
}
