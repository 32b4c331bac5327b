package ops

import "github.com/rcm-cli/rcm/internal/inspect/keyscan"

// ScanKeys returns a scan of the masters in the snapshot. It takes no lock, and finds out
// afterwards whether a change came in between.
func (c *Cluster) ScanKeys(filter keyscan.Filter) *keyscan.Scan {
	return &keyscan.Scan{Client: c.Client, Snapshot: c.Snapshot, Filter: filter, Warn: func(text string) { c.warnf("%s", text) }}
}
