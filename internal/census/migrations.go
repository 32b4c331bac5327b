package census

import (
	"context"
	"strings"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/slotjob"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Migrations returns the atomic migrations that are under way.
func Migrations(ctx context.Context, client *cluster.Client, s *cluster.Snapshot) ([]health.Migration, error) {
	jobs, err := slotjob.Active(ctx, client, s)
	var migrations []health.Migration
	for _, job := range jobs {
		migrations = append(migrations, health.Migration{
			Source: job.Source, Target: job.Target, Slots: job.Slots,
			Stage: strings.TrimSuffix(job.Stage+": "+job.Message, ": "), Failing: job.State == slotjob.Retrying,
			Driver: job.Driver(), Cancel: strings.Join(job.CancelCommand(), " "),
		})
	}
	return migrations, err
}
