// Package rebalance plans how to even out a cluster. It is pure: a snapshot and
// options go in, and a plan for a [reshard.Mover] comes out.
package rebalance

import (
	"errors"
	"fmt"
	"math"
	"math/big"
	"slices"

	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// Options say what counts as balanced. The zero value gives each master with slots the same number.
type Options struct {
	// Weights are relative, and 1 for a master that is not listed. A weight of 0
	// takes all of a master's slots, and any other leaves it at least one.
	Weights map[cluster.NodeID]float64
	// UseEmptyMasters includes the masters that have neither slots nor a weight.
	UseEmptyMasters bool
	// Threshold is how far every master may be from its goal, in percent of it, for the plan to be empty.
	Threshold float64
	// MaxSlots bounds the plan if it is above 0. Repeated plans converge.
	MaxSlots int
	// Avoid are slots that stay where they are, unless their master is drained.
	Avoid cluster.SlotSet
	// Heavy are slots that [Plan] passes over, as long as their master has enough others to give.
	Heavy cluster.SlotSet
	// Exclude are masters that neither give nor take slots, whatever their weights.
	Exclude []cluster.NodeID
}

// Plan moves the fewest slots that bring every master to its goal, and keeps
// ranges whole where it can.
func Plan(s *cluster.Snapshot, options Options) (reshard.Plan, error) {
	plan := reshard.Resume(s)
	shares, err := sharesOf(s, plan, options)
	if err != nil {
		return reshard.Plan{}, err
	}
	setGoals(shares)
	if !balanced(shares, options.Threshold) {
		plan.Moves = transfer(shares, options)
	}
	return plan, nil
}

// Drain moves all the slots of one master, and no others, to the masters that
// have the fewest.
func Drain(s *cluster.Snapshot, id cluster.NodeID) (reshard.Plan, error) {
	plan := reshard.Resume(s)
	shares, err := sharesOf(s, plan, Options{Weights: map[cluster.NodeID]float64{id: 0}})
	if errors.Is(err, errNoWeight) { // it has every slot
		shares, err = sharesOf(s, plan, Options{Weights: map[cluster.NodeID]float64{id: 0}, UseEmptyMasters: true})
	}
	if err != nil {
		return reshard.Plan{}, err
	}
	setDrainGoals(shares)
	plan.Moves = transfer(shares, Options{})
	return plan, nil
}

// LeftOut returns the empty masters that a plan with these options ignores.
func LeftOut(s *cluster.Snapshot, options Options) []*cluster.Node {
	owned := reshard.Resume(s).Outcome(s)
	return s.Filter(func(n *cluster.Node) bool {
		return n.IsMaster() && n.Reachable() && !options.includes(n, owned[n.ID]) && !slices.Contains(options.Exclude, n.ID)
	})
}

func (o Options) includes(master *cluster.Node, owned cluster.SlotSet) bool {
	_, weighted := o.Weights[master.ID]
	return !owned.IsZero() || master.Reachable() && (weighted || o.UseEmptyMasters)
}

type share struct {
	id     cluster.NodeID
	weight float64 // scaled, for loads
	slots  cluster.SlotSet
	goal   int

	// Its part of the slots, unrounded, is floor plus fraction.
	exactWeight, fraction *big.Rat
	floor                 int
}

var errNoWeight = errors.New("no master is left to take the slots: at least one needs a weight above 0")

// sharesOf returns the masters that take part, by address, as they will be
// after the unfinished moves.
func sharesOf(s *cluster.Snapshot, resumed reshard.Plan, options Options) ([]*share, error) {
	if err := options.validate(s); err != nil {
		return nil, err
	}
	owned := resumed.Outcome(s)
	var shares []*share
	heaviest := 0.0
	for _, master := range s.Masters() {
		if !options.includes(master, owned[master.ID]) || slices.Contains(options.Exclude, master.ID) {
			continue
		}
		weight, weighted := options.Weights[master.ID]
		if !weighted {
			weight = 1
		}
		shares, heaviest = append(shares, &share{id: master.ID, weight: weight, exactWeight: asDecimal(weight), slots: owned[master.ID]}), max(heaviest, weight)
	}
	if heaviest == 0 {
		return nil, errNoWeight
	}
	for _, share := range shares {
		if share.weight > 0 { // scaled so that no sum overflows
			share.weight = max(share.weight/heaviest, 1e-12)
		}
	}
	return shares, nil
}

func (o Options) validate(s *cluster.Snapshot) error {
	usable := func(number float64) bool { return number >= 0 && !math.IsInf(number, 0) }
	if !usable(o.Threshold) || o.MaxSlots < 0 {
		return errors.New("the threshold and the most slots to move cannot be below 0")
	}
	found := 0
	for _, node := range s.Nodes {
		weight, weighted := o.Weights[node.ID]
		switch {
		case !weighted:
			continue
		case !usable(weight):
			return fmt.Errorf("the weight of %s is %v, and must be a number from 0 up", node, weight)
		// A master that was drained may have turned into a replica.
		case weight > 0 && !node.IsMaster():
			return fmt.Errorf("%s is not a master, so it cannot have a weight", node)
		case weight > 0 && !node.Reachable():
			return node.Err
		}
		found++
	}
	if found < len(o.Weights) {
		return fmt.Errorf("%w has the ID that a weight names", cluster.ErrUnknownNode)
	}
	return nil
}
