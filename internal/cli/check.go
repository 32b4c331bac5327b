package cli

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/ui"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	formatText       = "text"
	formatJSON       = "json"
	formatPrometheus = "prometheus"
)

type checkOptions struct {
	searchMultipleOwners bool
	strict               bool
	format, name         string
	ignore               ignoreFlag
	weights              weightFlag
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
or a shard on one host, exit 0 unless --strict is given. Notes never fail.

--format prometheus prints metrics for a textfile collector. It exits 0 once it
has printed them, even if they say that the cluster is broken or out of reach.`,
		Example: `  rcm check 10.0.0.1:6379
  rcm check 10.0.0.1:6379 --search-multiple-owners
  rcm check 10.0.0.1:6379 --strict --quiet --ignore no-replica,single-host
  rcm check 10.0.0.1:6379 --strict --weight 10.0.0.3:6379=2
  rcm check 10.0.0.1:6379 --zone 10.0.0.1=a,10.0.0.2=b,10.0.0.3=c
  rcm check 10.0.0.1:6379 --format prometheus --name prod`,
		GroupID: groupInspect,
		Args:    argsAsInUse,
		RunE:    func(cmd *cobra.Command, args []string) error { return a.check(cmd.Context(), args[0], options) },
	}
	flags := cmd.Flags()
	flags.BoolVar(&options.searchMultipleOwners, "search-multiple-owners", false, "also look for keys on a master that does not own their slot")
	flags.BoolVar(&options.strict, "strict", false, "exit 1 on warnings too")
	flags.StringVar(&options.format, "format", "", "print `text|json|prometheus`")
	flags.StringVar(&options.name, "name", "", "label the metrics with `NAME` instead of ADDR")
	options.ignore.register(cmd)
	options.weights.register(flags)
	options.zones.register(flags)
	return cmd
}

func (a *app) check(ctx context.Context, addr string, options checkOptions) error {
	if err := a.chooseFormat(options); err != nil {
		return err
	}
	c, err := a.open(ctx, addr)
	if err != nil {
		return err
	}
	if options.format == formatPrometheus {
		return a.checkForMetrics(ctx, c, options)
	}
	result, err := a.runCheck(ctx, c, options)
	if err != nil {
		return err
	}
	a.console.Result(result)
	if !result.Passed() {
		return shownError{errors.New("the check found " + result.Tally())}
	}
	return nil
}

func (a *app) chooseFormat(options checkOptions) error {
	switch format := options.format; {
	case !slices.Contains([]string{"", formatText, formatJSON, formatPrometheus}, format):
		return usagef("--format %.40q: write text, json or prometheus", format)
	case a.console.JSON && format != "" && format != formatJSON:
		return usagef("--json and --format %s exclude each other", format)
	case a.console.Classic && format == formatPrometheus: // its warnings go to stdout
		return usagef("--format prometheus needs the plain spelling: rcm check ADDR")
	case options.name != "" && format != formatPrometheus:
		return usagef("--name labels metrics, so it needs --format prometheus")
	}
	a.console.JSON = a.console.JSON || options.format == formatJSON
	return nil
}

func (a *app) runCheck(ctx context.Context, c *ops.Cluster, options checkOptions) (*ui.Check, error) {
	found, err := c.Find(ctx)
	if err != nil {
		return nil, err
	}
	scope := ops.CheckOptions{
		Search: options.searchMultipleOwners, Ignore: options.ignore, MoveIsFault: a.policy.moveIsFault,
		Audit: !a.policy.noAudit || a.console.JSON || options.strict,
	}
	if scope.Zones, err = options.zones.resolve(ctx, found.Nodes); err != nil {
		return nil, err
	}
	if scope.Weights, err = a.weightsToCheck(options.weights, found.Snapshot); err != nil {
		return nil, err
	}
	report, err := c.Check(ctx, found, scope)
	if err != nil {
		return nil, err
	}
	return ui.NewCheck(report, options.strict), nil
}

// checkForMetrics succeeds whatever state the cluster is in. A job that replaces its file only
// on success would otherwise keep the last healthy one.
func (a *app) checkForMetrics(ctx context.Context, c *ops.Cluster, options checkOptions) error {
	began := time.Now()
	result, err := a.runCheck(ctx, c, options)
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case is[usageError](err):
		return err
	case err != nil:
		_, failure := a.outcome(err)
		a.console.Warnf("could not check the cluster: %s", failure.Message)
	}
	a.console.Metrics(ui.CheckMetrics{Cluster: cmp.Or(options.name, joinSorted(c.Given)), Check: result, Began: began, Ended: time.Now()})
	return nil
}

// joinSorted names a cluster the same whichever node answers, and without the login of a URL.
func joinSorted(addresses []cluster.Address) string {
	var names []string
	for _, address := range slices.SortedFunc(slices.Values(addresses), cluster.Address.Compare) {
		names = append(names, address.String())
	}
	return strings.Join(names, ",")
}
