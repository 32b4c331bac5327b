// Package risk describes the refusals that an informed operator may overrule. A plan carries its
// risks as values. The command line shows them and asks, and a step runs only with [Consent].
package risk

import (
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/support/advice"
)

// Flag is the command-line flag that accepts a risk, without its dashes.
type Flag string

// There is one flag for each kind of harm.
const (
	Eviction  Flag = "allow-eviction"
	Downtime  Flag = "allow-downtime"
	DataLoss  Flag = "allow-data-loss"
	Overwrite Flag = "replace"
	Partial   Flag = "allow-partial"
	BigKeys   Flag = "allow-big-keys"
	Unlocked  Flag = "allow-unlocked"
)

// These flags ask for a step that can lose data, and so accept that step's risks.
const (
	Force       Flag = "force"
	Takeover    Flag = "takeover"
	Unreachable Flag = "fix-with-unreachable-masters"
)

// WritersStopped is the user's word that nothing writes to a source, which rcm cannot check.
const WritersStopped Flag = "writers-stopped"

// Flags returns every flag that accepts risks.
func Flags() []Flag {
	return []Flag{Eviction, Downtime, DataLoss, Overwrite, Partial, BigKeys, Unlocked, Force, Takeover, Unreachable, WritersStopped}
}

func (f Flag) String() string { return "--" + string(f) }

// Code names the cause of a risk. Scripts match it, so it never changes.
type Code string

// Risk is one harm that a plan can do.
type Risk struct {
	Code Code
	Flag Flag
	// Subject tells two risks of one code apart, such as by a node's ID. It must stay the same
	// between two plans, so it holds no figure that traffic changes.
	Subject string
	Message string
	// Remedy says how to avoid the risk, such as "raise its maxmemory". It may be empty.
	Remedy  string
	Command advice.Command
}

// SameAs reports whether two risks are the same, apart from the figures in their messages.
func (r Risk) SameAs(other Risk) bool {
	return r.Code == other.Code && r.Flag == other.Flag && r.Subject == other.Subject
}

// Distinct drops the risks that repeat an earlier one.
func Distinct(risks []Risk) (distinct []Risk) {
	for _, r := range risks {
		if !slices.ContainsFunc(distinct, r.SameAs) {
			distinct = append(distinct, r)
		}
	}
	return distinct
}

// Consent is what the user has accepted. A nil Consent accepts nothing.
type Consent struct {
	Flags []Flag
	// Shown are the risks to which the user has typed yes.
	Shown []Risk
}

// Accepts reports whether a risk may be taken.
func (c *Consent) Accepts(r Risk) bool {
	return c != nil && (slices.Contains(c.Flags, r.Flag) || slices.ContainsFunc(c.Shown, r.SameAs))
}

// With returns a consent that also accepts the given risks, which the caller has made harmless.
func (c *Consent) With(averted ...Risk) *Consent {
	if c == nil {
		return &Consent{Shown: averted}
	}
	return &Consent{c.Flags, slices.Concat(c.Shown, averted)}
}

// Unaccepted returns the risks that may not be taken.
func (c *Consent) Unaccepted(risks []Risk) []Risk {
	return slices.DeleteFunc(Distinct(risks), c.Accepts)
}

// Require returns an [*Error] unless all the risks may be taken.
func (c *Consent) Require(risks ...Risk) error {
	if open := c.Unaccepted(risks); len(open) > 0 {
		return &Error{open}
	}
	return nil
}

// Error refuses a plan or a step for risks that nobody has accepted.
type Error struct{ Risks []Risk }

func (e *Error) Error() string { return e.Text().String() }

// Text implements [advice.Texter].
func (e *Error) Text() advice.Text {
	lines := make([]advice.Text, len(e.Risks))
	for i, r := range e.Risks {
		switch {
		case r.Remedy == "":
			lines[i] = advice.Textf("%s; %s accepts that", r.Message, r.Flag)
		case r.Command.IsZero():
			lines[i] = advice.Textf("%s; %s, or accept that with %s", r.Message, r.Remedy, r.Flag)
		default:
			lines[i] = advice.Textf("%s; %s: %s; or accept that with %s", r.Message, r.Remedy, r.Command, r.Flag)
		}
	}
	if len(lines) == 1 {
		return lines[0]
	}
	return advice.List(fmt.Sprintf("refused for %d risks:", len(lines)), lines)
}
