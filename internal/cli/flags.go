package cli

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/cli/connect"
	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/nodes/settings"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/server/keyname"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

func registerRisks(flags *pflag.FlagSet, harms ...risk.Flag) {
	usages := map[risk.Flag]string{
		risk.Eviction: "a server may evict keys",
		risk.Downtime: "clients may fail, or be unable to write",
		risk.DataLoss: "keys or writes may be lost, or deleted keys come back",
		risk.Partial:  "the copy may be incomplete",
		risk.Unlocked: "without Pub/Sub, another rcm may run meanwhile",
	}
	usage.InSection(flags, usage.SectionRisks, func(section *pflag.FlagSet) {
		for _, harm := range harms {
			if flags.Lookup(string(harm)) == nil {
				section.Bool(string(harm), false, usages[harm])
			}
		}
	})
}

func acceptedBy(flags *pflag.FlagSet) []risk.Flag {
	return list.Filter(risk.Flags(), func(flag risk.Flag) bool {
		given, _ := flags.GetBool(string(flag)) // a command may lack the flag
		return given
	})
}

// settleFlags are the deadlines of the commands that change nodes and roles. Those commands all
// make the same safety checks, so register also adds the flags that accept their risks.
type settleFlags struct{ settle, sync time.Duration }

func (f *settleFlags) register(flags *pflag.FlagSet) {
	f.settle = membership.DefaultSettleTimeout
	flags.Var(usage.Seconds(&f.settle), "settle-timeout", "wait for nodes to agree")
	f.registerSync(flags, "wait for a replica's full sync")
	registerRisks(flags, risk.DataLoss, risk.Downtime, risk.Eviction, risk.Unlocked)
}

func (f *settleFlags) registerSync(flags *pflag.FlagSet, help string) {
	f.sync = membership.DefaultSyncTimeout
	flags.Var(usage.Seconds(&f.sync), "sync-timeout", help)
}

func registerMove(flags *pflag.FlagSet, o *reshard.Options) {
	o.MaxStall = reshard.DefaultMaxStall
	usage.InSection(flags, usage.SectionMove, func(flags *pflag.FlagSet) {
		flags.Var(usage.Stall(&o.MaxStall), "max-stall", "aim to block a source this long at a time; a large key or a whole slot can take longer")
		flags.Var(usage.ByteRate(&o.BytesPerSecond), "rate", "limit to `BYTES` a second, such as 20MB")
		flags.Var(usage.Choice(&o.Atomic, []string{"auto", "always", "never"}, reshard.AtomicAuto, reshard.AtomicAlways, reshard.AtomicNever),
			"atomic", "`auto|always|never` use atomic migration")
		flags.BoolVar(&o.Migrate, "migrate", false, "move by MIGRATE, which can lose keys if a node crashes")
		flags.Var(usage.Positive(&o.KeysPerCommand), "pipeline", "send at most `N` keys in one MIGRATE")
		flags.Var(usage.Milliseconds(&o.Timeout), "timeout", "MIGRATE's timeout: `MS`, or such as 90s")
		flags.StringVar(&o.RescueDir, "rescue-dir", "", "save the losing copies of keys in `DIR`")
	})
	// The mover reads these too, for the dangers that it finds only while it runs.
	usage.InSection(flags, usage.SectionRisks, func(flags *pflag.FlagSet) {
		flags.BoolVar(&o.Replace, string(risk.Overwrite), false, "go on if the target has stray keys in a slot")
		flags.BoolVar(&o.AllowBigKeys, string(risk.BigKeys), false, "move keys that could stall a node into a failover")
		flags.BoolVar(&o.AllowEviction, string(risk.Eviction), false, "let a target evict keys to make room")
	})
	registerRisks(flags, risk.Downtime, risk.DataLoss, risk.Unlocked)
}

// registerBalance adds the flags that say what is to be even, and how slots move.
func registerBalance(flags *pflag.FlagSet, o *ops.RebalanceOptions) {
	o.CPUWindow, o.Threshold = slotstats.DefaultCPUWindow, ops.DefaultThreshold
	flags.Var(usage.Choice(&o.By, []string{"slots", "keys", "memory", "cpu"}, "", slotstats.Keys, slotstats.Memory, slotstats.CPU), "by", "even out `slots|keys|memory|cpu`")
	flags.Var(usage.Seconds(&o.CPUWindow), "cpu-window", "for --by cpu, watch the masters for `DURATION`")
	connect.RegisterWeights(flags, &o.Weights)
	flags.Var(usage.Percentage(&o.Threshold), "threshold", "move nothing if all are within `PERCENT`")
	registerPlan(flags)
	registerMove(flags, &o.Move)
}

func (a *app) checkBalance(cmd *cobra.Command, o *ops.RebalanceOptions) error {
	if o.By != slotstats.CPU && o.CPUWindow != slotstats.DefaultCPUWindow {
		a.console.Warnf("--cpu-window has no effect without --by cpu")
	}
	if o.CPUWindow < 100*time.Millisecond || o.CPUWindow > time.Hour {
		return usage.Errorf("--cpu-window must be from 100ms to 1h")
	}
	err := a.readReviewed(cmd)
	if err != nil || a.reviewed == nil {
		return err
	}
	plan := cmp.Or(a.reviewed.Rebalance, a.reviewed)
	if o.Reviewed = plan.moves(); plan.By == "slots" { // also a plan by load is, if there was too little of it
		o.By = ""
	}
	return nil
}

func registerPlan(flags *pflag.FlagSet) {
	flags.String("plan", "", "run the plan in `FILE`, from --dry-run --json, without asking")
}

func registerWait(flags *pflag.FlagSet, wait *time.Duration) {
	flags.Var(usage.Seconds(wait), "wait", "wait for servers that are starting, and for another rcm")
}

func registerPatterns(flags *pflag.FlagSet, p *keyname.Patterns) {
	flags.StringArrayVar(&p.Match, "match", nil, "take only keys that match the glob `PATTERN`; can be repeated")
	flags.StringArrayVar(&p.Exclude, "exclude", nil, "leave out keys that match `PATTERN`; can be repeated")
}

func registerRoles(flags *pflag.FlagSet, roles *ops.Roles) {
	flags.BoolVar(&roles.OnlyMasters, "only-masters", false, "leave out the replicas")
	flags.BoolVar(&roles.OnlyReplicas, "only-replicas", false, "leave out the masters")
}

// saveFlags are the choice of whether nodes rewrite their files. Neither is a safe default.
type saveFlags struct{ save, noSave bool }

func (f *saveFlags) register(flags *pflag.FlagSet) {
	flags.BoolVar(&f.save, "save", false, "have each node rewrite its files, to keep the change")
	flags.BoolVar(&f.noSave, "no-save", false, "write no file, so that a restart undoes the change")
}

// chooseSaving asks whether to save, if some nodes need that choice and no flag has made it. Without
// a terminal, it returns the refusal for the proposal. f keeps the answer for a second plan.
func (a *app) chooseSaving(ctx context.Context, f *saveFlags, needing []*cluster.Node) (choice view.Saving, refusal, err error) {
	if open := view.SavingOf(needing, nil); len(needing) > 0 && !f.save && !f.noSave {
		switch {
		case !a.console.HasTerminal():
			return open, fmt.Errorf("saving this would rewrite the files of %s, so nothing was changed; choose --save or --no-save", phrase.List(needing)), nil
		case a.console.DryRun:
			return open, nil, nil
		}
		a.console.Insist(open)
		for err == nil && !f.save && !f.noSave { // the question has no default
			var answer string
			answer, err = a.console.Ask(ctx, "Save the change? Type yes or no: ")
			answer = strings.ToLower(strings.TrimSpace(answer))
			f.save, f.noSave = answer == "yes" || answer == "y", answer == "no" || answer == "n"
		}
	}
	return view.SavingOf(needing, new(!f.noSave)), nil, err
}

func (a *app) showSaved(result view.View, changes []settings.Change, adviceWithoutFile string) error {
	a.console.Result(result)
	if nodes := settings.With(changes, settings.NoConfigFile); nodes != nil {
		a.console.Alertf("there is no config file on %s, so the change will not survive a restart there; %s", phrase.List(nodes), adviceWithoutFile)
	}
	if nodes := settings.With(changes, settings.NotSaved); nodes != nil {
		return fmt.Errorf("the change is in force, but is not saved on %s and will not survive a restart there; mend the cause and run this again, or edit the files yourself", phrase.List(nodes))
	}
	return nil
}
