package cli

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/connect"
	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const formatJSON, formatPrometheus = "json", "prometheus"

type checkFlags struct {
	*ops.CheckOptions
	strict       bool
	format, name string
}

func (a *app) newCheckCommand() *cobra.Command {
	f := checkFlags{CheckOptions: &a.options.Check}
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
		PreRunE: func(*cobra.Command, []string) error {
			switch format := f.format; {
			case !slices.Contains([]string{"", "text", formatJSON, formatPrometheus}, format):
				return usage.Errorf("--format %.40q: write text, json or prometheus", format)
			case a.console.JSON && format != "" && format != formatJSON:
				return usage.Errorf("--json and --format %s exclude each other", format)
			case f.name != "" && format != formatPrometheus:
				return usage.Errorf("--name labels metrics, so it needs --format prometheus")
			}
			a.console.JSON = a.console.JSON || f.format == formatJSON
			return nil
		},
		RunE: a.onCluster(func(ctx context.Context, c *ops.Cluster, _ []string) error { return a.check(ctx, c, f) }),
	}
	flags := cmd.Flags()
	flags.BoolVar(&f.Search, "search-multiple-owners", false, "also look for keys on a master that does not own their slot")
	flags.BoolVar(&f.strict, "strict", false, "exit 1 on warnings too")
	flags.StringVar(&f.format, "format", "", "print `text|json|prometheus`")
	flags.StringVar(&f.name, "name", "", "label the metrics with `NAME` instead of ADDR")
	flags.Var((*ignoreFlag)(&f.Ignore), "ignore", "do not count the findings with this `CODE`")
	_ = cmd.RegisterFlagCompletionFunc("ignore", completeCodes) // the flag exists, and has no other
	connect.RegisterWeights(flags, &f.Weights)
	connect.RegisterZones(flags, &f.Zones)
	return cmd
}

func (a *app) check(ctx context.Context, c *ops.Cluster, f checkFlags) error {
	f.NoAudit = f.NoAudit && !a.console.JSON && !f.strict
	began := time.Now()
	var result *view.Check
	report, err := c.Check(ctx, *f.CheckOptions)
	if err == nil {
		result = view.NewCheck(report, f.strict)
	}
	switch {
	case f.format == formatPrometheus && ctx.Err() == nil && !isUsage(err):
		// Metrics are printed whatever state the cluster is in, and even under --quiet. A job
		// that replaces its file only on success would otherwise keep the last healthy one.
		if _, failure := a.outcome(err); failure != nil {
			a.console.Warnf("could not check the cluster: %s", failure.Message)
		}
		a.console.Print(view.CheckMetrics{Cluster: cmp.Or(f.name, joinSorted(c.Given)), Check: result, Began: began, Ended: time.Now()}.String())
		return nil
	case ctx.Err() != nil || err != nil:
		return cmp.Or(context.Cause(ctx), err)
	}
	if a.console.Result(result); !result.Passed() {
		return shownError{errors.New("the check found " + result.Tally())}
	}
	return nil
}

// joinSorted gives a cluster a name that does not depend on which node answers, and has no URL's login.
func joinSorted(addresses []cluster.Address) string {
	return strings.Join(list.Map(slices.SortedFunc(slices.Values(addresses), cluster.Address.Compare), cluster.Address.String), ",")
}

type ignoreFlag []health.Code

func (f *ignoreFlag) String() string { return "" }
func (f *ignoreFlag) Type() string   { return "stringSlice" }

func (f *ignoreFlag) Set(text string) error {
	for item := range strings.SplitSeq(text, ",") {
		switch code := health.Code(strings.ToLower(strings.TrimSpace(item))); {
		case code == "": // as from an empty shell variable
		case slices.Contains(health.Codes(), code):
			*f = append(*f, code)
		default:
			if near := codesLike(string(code)); len(near) > 0 {
				return usage.Errorf("no finding has the code %.40q (did you mean %s?)", code, strings.Join(near, " or "))
			}
			return usage.Errorf("no finding has the code %.40q; a code follows the severity in a report, as in \"warning %s\"", code, health.NoReplica)
		}
	}
	return nil
}

// codesLike matches codes by any of their words, or else by their spelling.
func codesLike(typed string) []string {
	codes := list.Map(health.Codes(), func(code health.Code) string { return string(code) })
	if withWord := list.Filter(codes, func(code string) bool { return slices.Contains(strings.Split(code, "-"), typed) }); withWord != nil {
		return withWord
	}
	return usage.Nearest(typed, codes)
}

func completeCodes(_ *cobra.Command, _ []string, typed string) ([]string, cobra.ShellCompDirective) {
	earlier := typed[:strings.LastIndexByte(typed, ',')+1]
	offers := list.Map(health.Codes(), func(code health.Code) string { return earlier + string(code) })
	return list.Filter(offers, func(offer string) bool { return strings.HasPrefix(offer, typed) }), cobra.ShellCompDirectiveNoFileComp
}

func (a *app) newFixCommand() *cobra.Command {
	o := &a.options.Fix
	cmd := &cobra.Command{
		Use:   "fix ADDR",
		Short: "Repair a broken cluster",
		Long: `Mends half-done moves, stray keys, slots with no owner or two, nodes that
disagree and dead masters. It shows each step with its reason, runs them, and
checks again; the exit code is the state afterwards.

It counts the keys on every node first. Those that a step would drop are moved,
or saved to a rescue file. Where a key exists twice, the copy that clients were
being served wins. Keys that clients cannot reach go to their slot's owner and
so reappear. If clients may have deleted them, that needs --allow-data-loss, or
--rescue-strays puts them in the file instead. Data is given up only with
--fix-with-unreachable-masters.

After nodes were restarted, moved or replaced, give the address of every running
node as ADDR, with commas between them.`,
		Example: `  rcm fix 10.0.0.1:7000 --dry-run
  rcm fix 10.0.0.1:7000 --search-multiple-owners --forget-dead
  rcm fix 10.1.0.1:7000,10.1.0.2:7000,10.1.0.3:7000`,
		RunE: a.onCluster(func(ctx context.Context, c *ops.Cluster, _ []string) error { return a.fix(ctx, c, *o) }),
	}
	flags := cmd.Flags()
	flags.BoolVar(&o.Search, "search-multiple-owners", false, "move stray keys in every slot, not only in those with another fault")
	flags.BoolVar(&o.Abandon, "fix-with-unreachable-masters", false, "give up the data of dead masters that no replica can replace")
	flags.BoolVar(&o.RescueStrays, "rescue-strays", false, "put keys that clients cannot reach in the rescue file, not on the owner")
	flags.BoolVar(&o.Forget, "forget-dead", false, "drop dead nodes that own no slots")
	a.limits.registerSync(flags, "wait for a replica's full sync")
	registerMove(flags, &o.Move)
	return cmd
}

// fix makes one change for each round, since the steps of one round can make further steps possible.
func (a *app) fix(ctx context.Context, c *ops.Cluster, o ops.FixOptions) error {
	fix, err := c.PlanFix(ctx, o)
	if err != nil {
		return err
	}
	if !fix.HasRound() {
		a.console.Plan(view.FixPlanOf(fix.Plan))
	}
	for err == nil && fix.HasRound() {
		if fix.Rounds > 0 {
			a.console.Notef("Those steps are done, and have made these possible:")
		}
		if err = a.change(ctx, c.Unlock, func() (proposal, error) { return proposeRound(ctx, fix) }); fix.Rounds == 0 {
			return err
		}
	}
	if err == nil {
		err = fix.Verify(ctx)
	}
	result := view.FixedOf(fix.Result)
	if a.console.Result(result); err == nil && !result.Healthy {
		return shownError{errors.New("the cluster still has problems")}
	}
	return err
}

func proposeRound(ctx context.Context, fix *ops.Fix) (proposal, error) {
	err := fix.Relock(ctx)
	review, plan := ops.Review{Risks: fix.Plan.Risks}, view.FixPlanOf(fix.Plan)
	return proposal{Review: review, plan: plan, question: "Run these steps?", needsYes: fix.Plan.Abandons(), run: func() (view.View, error) {
		return nil, fix.RunRound(ctx)
	}}, err
}
