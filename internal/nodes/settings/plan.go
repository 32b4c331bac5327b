package settings

import (
	"fmt"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Plan gives some nodes the same values.
type Plan struct {
	Pairs []Pair
	Old   []Reading // of each node
	// Waves are changed one after another. The first is a single node, and the masters
	// with slots come last.
	Waves [][]Reading
	Risks []risk.Risk
}

// UnknownError means that no node has a setting of that name.
type UnknownError struct{ Name string }

func (e UnknownError) Error() string {
	return fmt.Sprintf("no node has a setting named %.60s; 'rcm config get' lists them", e.Name)
}

// NewPlan plans a change to the nodes of a [Survey], of which there must be at least one.
func NewPlan(pairs []Pair, old []Reading) (*Plan, error) {
	for _, reading := range old {
		if reading.Err != nil {
			return nil, fmt.Errorf("cannot read the old values, so nothing was changed: %w", reading.Err)
		}
	}
	plan := &Plan{Pairs: pairs, Old: old}
	for _, pair := range pairs {
		switch setting := GroupBy(pair.Name, old); {
		case setting.Groups == nil:
			return nil, UnknownError{pair.Name}
		case setting.Lacking != nil:
			return nil, fmt.Errorf("there is no setting %s on %s, so nothing was changed; set it when every node runs a server that has it",
				pair.Name, phrase.List(setting.Lacking))
		}
	}
	var err error
	if plan.Risks, err = Gate(pairs, old); err != nil {
		return nil, err
	}

	var idle, serving []Reading
	for _, reading := range old {
		if reading.Node.IsMaster() && !reading.Node.Slots.IsZero() {
			serving = append(serving, reading)
		} else {
			idle = append(idle, reading)
		}
	}
	trial := plan.trial(slices.Concat(idle, serving))
	plan.Waves = [][]Reading{{trial}}
	for _, wave := range [][]Reading{idle, serving} {
		if wave = slices.DeleteFunc(wave, func(r Reading) bool { return r.Node == trial.Node }); len(wave) > 0 {
			plan.Waves = append(plan.Waves, wave)
		}
	}
	return plan, nil
}

// Trial returns the node that is changed first.
func (p *Plan) Trial() *cluster.Node { return p.Waves[0][0].Node }

// EnablesAOF reports whether the plan sets appendonly to yes. A node that has that value already
// may have it from a run that was killed, and still be writing its first AOF.
func (p *Plan) EnablesAOF() bool {
	return slices.ContainsFunc(p.Pairs, func(pair Pair) bool { return pair.Name == "appendonly" && strings.EqualFold(pair.Value, "yes") })
}

// trial prefers a replica, and of those one that the plan changes.
func (p *Plan) trial(candidates []Reading) Reading {
	replicas := slices.DeleteFunc(slices.Clone(candidates), func(r Reading) bool { return !r.Node.IsReplica() })
	if len(replicas) > 0 {
		candidates = replicas
	}
	return candidates[max(0, slices.IndexFunc(candidates, func(r Reading) bool {
		return slices.ContainsFunc(p.Pairs, func(pair Pair) bool { return !r.holds(pair) })
	}))]
}

func (r Reading) holds(pair Pair) bool {
	own, has := r.Find(pair.Name)
	return has && compat.ReadsAs(pair.Name, own.Value, pair.Value)
}
