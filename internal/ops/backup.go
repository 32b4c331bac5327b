package ops

import (
	"context"
	"time"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/transfer/backup"
)

// Backup saves a snapshot of every shard.
type Backup struct {
	*backup.Plan
	// Unhealthy means that the cluster has problems, of which there have been warnings.
	Unhealthy bool

	cluster *Cluster
}

// PlanBackup plans a backup into a directory.
func (c *Cluster) PlanBackup(dir string) (*Backup, error) {
	problems := health.Errors(health.Check(c.Snapshot))
	plan, err := backup.Prepare(c.Snapshot, dir, len(problems))
	if err != nil {
		return nil, err
	}
	for _, problem := range problems {
		c.warnf("%s", problem.Message)
	}
	return &Backup{plan, len(problems) > 0, c}, nil
}

// Run waits for a silent master for as long as the timeout.
func (b *Backup) Run(ctx context.Context, timeout time.Duration) (backup.Result, error) {
	c := b.cluster
	defer c.startTask("waiting for the snapshots")()
	return b.Take(ctx, c.Client, timeout, func(bytes int64) { c.Report(BackupProgress(bytes)) })
}
