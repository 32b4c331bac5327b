package cli

import (
	"errors"
	"strconv"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/pflag"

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
		flags.Var((*milliseconds)(&o.Timeout), "timeout", "MIGRATE's timeout in `MS`")
		flags.BoolVar(&o.Replace, "replace", false, "go on if the target has stray keys in a slot")
		flags.BoolVar(&o.AllowBigKeys, "allow-big-keys", false, "move keys that could stall a node into a failover")
		flags.BoolVar(&o.AllowEviction, "allow-eviction", false, "let a target evict keys to make room")
		flags.StringVar(&o.RescueDir, "rescue-dir", "", "save the losing copies of keys in `DIR`")
	})
}

// when returns the options of a move that happens only under another flag, or else nil.
func (f *moveFlags) when(wanted bool) *reshard.Options {
	if !wanted {
		return nil
	}
	return &f.options
}

// stall has no default unit, since seconds and milliseconds are equally likely.
type stall time.Duration

func (s *stall) String() string { return time.Duration(*s).String() }
func (s *stall) Type() string   { return "duration" }

func (s *stall) Set(text string) error {
	duration, err := time.ParseDuration(text)
	if *s = stall(duration); err != nil || duration <= 0 {
		return errors.New("write a positive duration, such as 5ms")
	}
	return nil
}

type byteRate int64

func (r *byteRate) String() string { return strconv.FormatInt(int64(*r), 10) }
func (r *byteRate) Type() string   { return "bytes" }

func (r *byteRate) Set(text string) error {
	bytes, err := humanize.ParseBytes(text)
	if *r = byteRate(bytes); err != nil || *r <= 0 {
		return errors.New("write bytes per second, such as 20MB")
	}
	return nil
}

type positive int

func (p *positive) String() string { return strconv.Itoa(int(*p)) }
func (p *positive) Type() string   { return "int" }

func (p *positive) Set(text string) error {
	number, err := strconv.ParseInt(text, 10, 32)
	if *p = positive(number); err != nil || number <= 0 {
		return errors.New("write a whole number above 0")
	}
	return nil
}

type milliseconds time.Duration

func (m *milliseconds) String() string {
	return strconv.FormatInt(time.Duration(*m).Milliseconds(), 10)
}
func (m *milliseconds) Type() string { return "int" }

func (m *milliseconds) Set(text string) error {
	var count positive
	err := count.Set(text)
	*m = milliseconds(time.Duration(count) * time.Millisecond)
	return err
}

type atomicChoice reshard.Atomic

func atomicNames() map[reshard.Atomic]string {
	return map[reshard.Atomic]string{reshard.AtomicAuto: "auto", reshard.AtomicAlways: "always", reshard.AtomicNever: "never"}
}

func (c *atomicChoice) String() string { return atomicNames()[reshard.Atomic(*c)] }
func (c *atomicChoice) Type() string   { return "string" }

func (c *atomicChoice) Set(text string) error {
	for choice, name := range atomicNames() {
		if name == text {
			*c = atomicChoice(choice)
			return nil
		}
	}
	return errors.New("write auto, always or never")
}
