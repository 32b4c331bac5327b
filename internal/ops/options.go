package ops

import (
	"fmt"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Options holds what a user can ask of the operations that have more than a few options.
type Options struct {
	Add       AddOptions
	Check     CheckOptions
	Create    CreateOptions
	Fix       FixOptions
	Rebalance RebalanceOptions
	Reshard   ReshardOptions
	Transfer  TransferOptions
}

// OptionError is a mistake in the options that shows only once the cluster is known.
type OptionError struct{ error }

func (e OptionError) Unwrap() error { return e.error }

func optionErrorf(format string, args ...any) error { return OptionError{fmt.Errorf(format, args...)} }

// Review is what the user must know of a plan, besides its steps.
type Review struct {
	Risks []risk.Risk
	// Warnings harm nobody if they are never read.
	Warnings []string
	// Harmless means that the plan changes nothing in the cluster, so only a risk needs consent.
	Harmless bool
}

func (r *Review) warnf(format string, args ...any) {
	r.Warnings = append(r.Warnings, fmt.Sprintf(format, args...))
}

// warnOfCopies announces the users and functions that a step copies first.
func (r *Review) warnOfCopies(copies []gate.Copy) {
	for _, c := range copies {
		if c.Users != nil {
			r.warnf("%s lacks ACL users of %s (%s), so they are copied first%s", c.To, c.From, phrase.List(c.UserNames()), SavedUsers(c))
		}
		if c.Libraries != nil {
			r.warnf("%s lacks %s of %s, so that is copied first", c.To, phrase.Count(len(c.Libraries), "function library"), c.From)
		}
	}
}

// SavedUsers is a clause about the file that copied users go to, or empty.
func SavedUsers(c gate.Copy) string {
	if !c.SaveUsers {
		return ""
	}
	return "; ACL SAVE then writes its aclfile anew, with the mode that the server's umask gives"
}

func (r *Review) warnOfLockOut(replicas ...*cluster.Node) {
	r.warnf("masterauth is not set on %s, so nothing is replicated there until it is", phrase.List(replicas))
}

// warnOfPlacement adds a warning for each kind of placement goal that a layout misses.
func (r *Review) warnOfPlacement(lead string, missed []placement.Risk) {
	formats := map[placement.RiskKind]string{
		placement.SharedHost:   "two nodes of a shard share a host (%s), so they can fail together",
		placement.SharedZone:   "two nodes of a shard share a zone (%s), so they can fail together",
		placement.HostMajority: "losing one host (%s) leaves no majority of masters, and no failover",
		placement.ZoneMajority: "losing one zone (%s) leaves no majority of masters, and no failover",
	}
	var places []string
	for i, goal := range missed {
		if places = append(places, goal.Place); i+1 == len(missed) || missed[i+1].Kind != goal.Kind {
			r.warnf(lead+formats[goal.Kind], phrase.List(places))
			places = nil
		}
	}
}
