package cli

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/ui"
)

type checkOptions struct {
	searchMultipleOwners bool
	strict               bool
	zones                zoneFlag
}

func (a *app) newCheckCommand() *cobra.Command {
	var options checkOptions
	cmd := &cobra.Command{
		Use:   "check ADDR",
		Short: "Find what is wrong with a cluster, or could go wrong",
		Long: `Asks every node for its view, and reports each finding with a stable code and
the way to mend it. Nothing is changed. ADDR may list several nodes, with commas
between them; it then looks at every one.

Errors, such as open or unserved slots, exit 1. Warnings, such as a dead replica
or a shard on one host, exit 0 unless --strict is given. Notes never fail.`,
		Example: `  rcm check 10.0.0.1:6379
  rcm check 10.0.0.1:6379 --search-multiple-owners
  rcm check 10.0.0.1:6379 --strict --quiet
  rcm check 10.0.0.1:6379 --zone 10.0.0.1=a,10.0.0.2=b,10.0.0.3=c`,
		GroupID: groupInspect,
		Args:    argsAsInUse,
		RunE:    func(cmd *cobra.Command, args []string) error { return a.check(cmd.Context(), args[0], options) },
	}
	cmd.Flags().BoolVar(&options.searchMultipleOwners, "search-multiple-owners", false, "also look for keys on a master that does not own their slot")
	cmd.Flags().BoolVar(&options.strict, "strict", false, "exit 1 on warnings too")
	options.zones.register(cmd.Flags())
	return cmd
}

func (a *app) check(ctx context.Context, addr string, options checkOptions) error {
	c, err := a.open(ctx, addr)
	if err != nil {
		return err
	}
	found, err := c.Find(ctx)
	if err != nil {
		return err
	}
	zones, err := options.zones.resolve(ctx, found.Nodes)
	if err != nil {
		return err
	}
	audit := !a.policy.noAudit || a.console.JSON || options.strict
	findings, foreign, err := c.Check(ctx, found, ops.CheckOptions{Search: options.searchMultipleOwners, Audit: audit, Zones: zones})
	if err != nil {
		return err
	}
	result := ui.NewCheck(found.Snapshot, findings, foreign, options.strict)
	a.console.Result(result)
	if !result.Passed() {
		return shownError{errors.New("the check found " + result.Tally())}
	}
	return nil
}
