package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/census"
	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/replicas"
	"github.com/rcm-cli/rcm/internal/ui"
	"github.com/rcm-cli/rcm/pkg/cluster"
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
the way to mend it. Nothing is changed.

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
	s, err := a.observe(ctx, addr)
	if err != nil {
		return err
	}
	zones, err := options.zones.resolve(ctx, s.snapshot.Nodes)
	if err != nil {
		return err
	}
	// redis-cli's text has no place for the audit.
	audit := !a.console.Classic || a.console.JSON || options.strict
	var facts map[cluster.NodeID]health.Facts
	var diverged map[cluster.NodeID]health.Divergence
	var asking sync.WaitGroup
	defer asking.Wait()
	if audit {
		asking.Go(func() { facts = census.Facts(ctx, s.client, s.snapshot) })
	}
	asking.Go(func() {
		diverged = replicas.Diverged(ctx, s.client, s.snapshot, s.snapshot.Filter((*cluster.Node).IsReplica), 5*time.Second)
	})
	migrations, err := census.Migrations(ctx, s.client, s.snapshot)
	if err != nil && ctx.Err() == nil {
		a.console.Warnf("could not look for atomic migrations: %v", err)
	}
	findings := append(health.Check(s.snapshot), health.Migrations(s.snapshot, migrations)...)
	var foreign map[cluster.NodeID]census.Counts
	if options.searchMultipleOwners {
		if foreign, err = census.Foreign(ctx, s.client, s.snapshot); err != nil {
			return fmt.Errorf("cannot search for multiple owners: %w", err)
		}
		hidden, err := census.HiddenKeys(ctx, s.client, s.snapshot)
		if err != nil {
			return fmt.Errorf("cannot search for multiple owners: %w", err)
		}
		findings = slices.Concat(findings, health.Strays(s.snapshot, foreign), health.HiddenStrays(s.snapshot, hidden))
	}
	if asking.Wait(); audit {
		findings = slices.Concat(findings, health.Diverged(s.snapshot, diverged), health.Audit(s.snapshot, facts, zones))
	} else {
		for _, finding := range health.Errors(health.Diverged(s.snapshot, diverged)) {
			a.console.Alertf("%s; see 'rcm check %s'", finding.Message, s.snapshot.Entry)
		}
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	health.GravestFirst(findings)
	result := ui.NewCheck(s.snapshot, findings, foreign, options.strict)
	a.console.Result(result)
	if !result.Passed() {
		return shownError{errors.New("the check found " + result.Tally())}
	}
	return nil
}
