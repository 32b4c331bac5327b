package cli

import (
	"time"

	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// registerRisks adds the flags for the harms that a command's steps can do.
func registerRisks(flags *pflag.FlagSet, harms ...risk.Flag) {
	usages := map[risk.Flag]string{
		risk.Eviction: "a server may evict keys",
		risk.Downtime: "clients may fail, or be unable to write",
		risk.DataLoss: "keys or writes may be lost, or deleted keys come back",
		risk.Partial:  "the copy may be incomplete",
		risk.BigKeys:  "a key may stall its server into a failover",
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

// acceptedBy returns the flags on a command line that accept risks.
func acceptedBy(flags *pflag.FlagSet) (accepted []risk.Flag) {
	for _, flag := range risk.Flags() {
		if given, _ := flags.GetBool(string(flag)); given { // a command may lack the flag
			accepted = append(accepted, flag)
		}
	}
	return accepted
}

// settleFlags are the deadlines of the commands that change nodes and roles. Those commands
// share their gates, and so their flags for risks too.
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

// registerMove adds the flags of every command that moves slots.
func registerMove(flags *pflag.FlagSet, o *reshard.Options) {
	o.MaxStall = reshard.DefaultMaxStall
	usage.InSection(flags, usage.SectionMove, func(flags *pflag.FlagSet) {
		flags.Var(usage.Stall(&o.MaxStall), "max-stall", "aim to block a source this long at a time; a large key or a whole slot can take longer")
		flags.Var(usage.ByteRate(&o.BytesPerSecond), "rate", "limit to `BYTES` a second, such as 20MB")
		flags.Var(usage.Choice(&o.Atomic, []string{"auto", "always", "never"}, reshard.AtomicAuto, reshard.AtomicAlways, reshard.AtomicNever),
			"atomic", "`auto|always|never` use atomic migration")
		flags.Var(usage.Positive(&o.KeysPerCommand), "pipeline", "send at most `N` keys in one MIGRATE")
		flags.Var(usage.Milliseconds(&o.Timeout), "timeout", "MIGRATE's timeout: `MS`, or such as 90s")
		flags.StringVar(&o.RescueDir, "rescue-dir", "", "save the losing copies of keys in `DIR`")
	})
	// These also cover what the mover meets while it runs.
	usage.InSection(flags, usage.SectionRisks, func(flags *pflag.FlagSet) {
		flags.BoolVar(&o.Replace, string(risk.Overwrite), false, "go on if the target has stray keys in a slot")
		flags.BoolVar(&o.AllowBigKeys, string(risk.BigKeys), false, "move keys that could stall a node into a failover")
		flags.BoolVar(&o.AllowEviction, string(risk.Eviction), false, "let a target evict keys to make room")
	})
	registerRisks(flags, risk.Downtime, risk.DataLoss, risk.Unlocked)
}

func registerRoles(flags *pflag.FlagSet, roles *ops.Roles) {
	flags.BoolVar(&roles.OnlyMasters, "only-masters", false, "leave out the replicas")
	flags.BoolVar(&roles.OnlyReplicas, "only-replicas", false, "leave out the masters")
}
