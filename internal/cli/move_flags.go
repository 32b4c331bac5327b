package cli

import (
	"errors"
	"strings"

	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// moveFlags belong to every command that moves slots. Each value is checked as it
// is parsed.
type moveFlags struct{ options reshard.Options }

func (f *moveFlags) register(flags *pflag.FlagSet) {
	o := &f.options
	o.MaxStall = reshard.DefaultMaxStall
	inSection(flags, sectionMove, func(flags *pflag.FlagSet) {
		flags.Var((*stall)(&o.MaxStall), "max-stall", "aim to block a source this long at a time; a large key or a whole slot can take longer")
		flags.Var((*byteRate)(&o.BytesPerSecond), "rate", "limit to `BYTES` a second, such as 20MB")
		flags.Var((*atomicChoice)(&o.Atomic), "atomic", "`auto|always|never` use atomic migration")
		flags.Var((*positive)(&o.KeysPerCommand), "pipeline", "send at most `N` keys in one MIGRATE")
		flags.Var((*milliseconds)(&o.Timeout), "timeout", "MIGRATE's timeout: `MS`, or such as 90s")
		flags.StringVar(&o.RescueDir, "rescue-dir", "", "save the losing copies of keys in `DIR`")
	})
	// These also cover what the mover meets while it runs.
	inSection(flags, sectionRisks, func(flags *pflag.FlagSet) {
		flags.BoolVar(&o.Replace, string(risk.Overwrite), false, "go on if the target has stray keys in a slot")
		flags.BoolVar(&o.AllowBigKeys, string(risk.BigKeys), false, "move keys that could stall a node into a failover")
		flags.BoolVar(&o.AllowEviction, string(risk.Eviction), false, "let a target evict keys to make room")
	})
	registerRisks(flags, risk.Downtime, risk.DataLoss)
}

// when returns the options of a move that happens only under another flag, or else nil.
func (f *moveFlags) when(wanted bool) *reshard.Options {
	if !wanted {
		return nil
	}
	return &f.options
}

type atomicChoice reshard.Atomic

func atomicNames() map[reshard.Atomic]string {
	return map[reshard.Atomic]string{reshard.AtomicAuto: "auto", reshard.AtomicAlways: "always", reshard.AtomicNever: "never"}
}

func (c *atomicChoice) String() string { return atomicNames()[reshard.Atomic(*c)] }
func (c *atomicChoice) Type() string   { return "string" }

func (c *atomicChoice) Set(text string) error {
	for choice, name := range atomicNames() {
		if strings.EqualFold(name, text) {
			*c = atomicChoice(choice)
			return nil
		}
	}
	return errors.New("write auto, always or never")
}
