package membership

import (
	"context"
	"fmt"
	"slices"
	"strconv"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// While replica migration is off, its barrier has no effect. rcm adds heldBarrier to it, which tells a
// later run to turn migration on again if this one is killed.
const heldBarrier, maxBarrier = 1_234_000_000, 100_000_000

// HoldsRoles reports whether a node with these settings stays in its shard when [Operator.Apply] drains that.
func HoldsRoles(settings cluster.Info) bool {
	return settings[gate.AllowMigration] == "no" || settings[gate.AllowMigration] == "yes" && settings.Int(gate.MigrationBarrier) < maxBarrier
}

// holdRoles turns replica migration off. With it, a master that loses its last slot, and its replicas,
// sync in full from the master that took it.
func (o Operator) holdRoles(ctx context.Context, nodes []*cluster.Node) {
	o.configure(ctx, nodes, "may sync in full once it is drained", func(settings cluster.Info) []string {
		if settings[gate.AllowMigration] != "yes" || !HoldsRoles(settings) {
			return nil
		}
		return []string{gate.MigrationBarrier, strconv.FormatInt(heldBarrier+settings.Int(gate.MigrationBarrier), 10), gate.AllowMigration, "no"}
	})
}

// ReleaseRoles turns replica migration on again where [Operator.Apply] has turned it off.
func (o Operator) ReleaseRoles(ctx context.Context, nodes []*cluster.Node) {
	o.configure(context.WithoutCancel(ctx), nodes, "may have "+gate.AllowMigration+" off until this is run again", func(settings cluster.Info) []string {
		if barrier := settings.Int(gate.MigrationBarrier) - heldBarrier; barrier >= 0 && barrier < maxBarrier {
			return []string{gate.AllowMigration, "yes", gate.MigrationBarrier, strconv.FormatInt(barrier, 10)}
		}
		return nil
	})
}

// configure sets, in order, the names and values that change returns for each node's settings of replica migration.
func (o Operator) configure(ctx context.Context, nodes []*cluster.Node, otherwise string, change func(cluster.Info) []string) {
	_ = forAll(ctx, nodes, func(node *cluster.Node) error { // a failure is a warning
		conn := o.Client.Conn(node)
		settings, _ := conn.Config(ctx, gate.AllowMigration, gate.MigrationBarrier) // where CONFIG is denied, nothing changes
		for pair := range slices.Chunk(change(settings), 2) {
			if err := conn.Do(ctx, "CONFIG", "SET", pair[0], pair[1]).Err; err != nil {
				o.report(Warning(fmt.Sprintf("%s %s (%v)", node, otherwise, err)))
				break
			}
		}
		return nil
	})
}
