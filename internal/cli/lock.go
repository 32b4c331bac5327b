package cli

import (
	"slices"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/health/risk"
)

var lockingCommands = []string{
	"add-node", "config set", "create", "del-node", "evacuate", "failover", "fix", "password add",
	"password retire", "rebalance", "replace-node", "reshard", "restart", "spread",
}

// addLockRisk gives the commands that take the lock the flag for servers that have none.
func addLockRisk(cmd *cobra.Command) {
	for _, subcommand := range cmd.Commands() {
		addLockRisk(subcommand)
	}
	if slices.Contains(lockingCommands, commandName(cmd)) {
		registerRisks(cmd.Flags(), risk.Unlocked)
	}
}
