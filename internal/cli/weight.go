package cli

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// weightFlag is --weight. It is checked as it is parsed, and matched to nodes later.
type weightFlag []weight

type weight struct {
	node    string
	amount  float64
	profile string // empty for a flag
}

func (f *weightFlag) register(flags *pflag.FlagSet) {
	flags.Var(f, "weight", "give a shard a weight other than 1, as `NODE=W`")
}

func (f *weightFlag) String() string { return "" }
func (f *weightFlag) Type() string   { return "stringSlice" }

func (f *weightFlag) Set(text string) error {
	if text == "" { // as from an empty shell variable
		return nil
	}
	for item := range strings.SplitSeq(text, ",") {
		node, number, paired := strings.Cut(item, "=")
		if strings.TrimSpace(node) == "" || !paired {
			return usagef("write NODE=W, with commas between several and a point in a fraction")
		}
		if err := f.add(node, number); err != nil {
			return err
		}
	}
	return nil
}

func (f *weightFlag) add(node, number string) error {
	amount, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
	if node = strings.TrimSpace(node); err != nil || !isAmount(amount) {
		return usagef("a weight is a number from 0 up, such as 2 or 0.5")
	}
	if holdsLogin(node) {
		return usagef("a weight's NODE is an ID or host:port, without a login")
	}
	if i := slices.IndexFunc(*f, func(w weight) bool { return w.node == node && w.amount != amount }); i >= 0 {
		return usagef("it gives %s both %v and %v", node, (*f)[i].amount, amount)
	}
	*f = append(*f, weight{node: node, amount: amount})
	return nil
}

// inherit adds the weights of a profile.
func (f *weightFlag) inherit(saved savedProfile, _ func(string, ...any)) {
	for _, w := range saved.weights {
		w.profile = saved.Name
		*f = append(*f, w)
	}
}

// hasFlags reports whether any weight is from the command line, and not from a profile.
func (f *weightFlag) hasFlags() bool {
	return slices.ContainsFunc(*f, func(w weight) bool { return w.profile == "" })
}

func isAmount(number float64) bool { return number >= 0 && !math.IsInf(number, 0) }

// weigher returns the weights for a plan that moves slots. It refuses if a shard may have lost
// its weight, since the plan would undo the balance that the profile asks for.
func (a *app) weigher(f weightFlag) func(*cluster.Snapshot) (map[cluster.NodeID]float64, error) {
	return func(s *cluster.Snapshot) (map[cluster.NodeID]float64, error) {
		byMaster, orphans, err := f.resolve(s, a.policy)
		unweighted := s.Filter(func(n *cluster.Node) bool {
			_, weighted := byMaster[n.ID]
			return !weighted && !n.Slots.IsZero()
		})
		if len(orphans) > 0 && len(unweighted) > 0 {
			return nil, fmt.Errorf("%s, and its shard could now be that of %s; correct the profile, or give every master a --weight",
				orphans[0].orphaned(), phrase.List(unweighted))
		}
		return byMaster, err
	}
}

// weightsToCheck goes on without the weights that have no shard, so that a dead node does not stop a check.
func (a *app) weightsToCheck(f weightFlag, s *cluster.Snapshot) (map[cluster.NodeID]float64, error) {
	byMaster, orphans, err := f.resolve(s, a.policy)
	for _, w := range orphans {
		a.console.Warnf("%s", w.orphaned())
	}
	return byMaster, err
}

func (w weight) orphaned() string {
	return fmt.Sprintf("@%s gives the weight %v to %s, which is down or is no single node of the cluster", w.profile, w.amount, w.node)
}

// resolve gives each weight to the master of its node's shard, where a flag overrides the profile.
// The orphans are the profile's weights whose shard cannot be told.
func (f *weightFlag) resolve(s *cluster.Snapshot, p policy) (byMaster map[cluster.NodeID]float64, orphans []weight, err error) {
	flagged, saved := map[cluster.NodeID]float64{}, map[cluster.NodeID]float64{}
	for _, w := range *f { // the flags come first
		node, err := s.Find(w.node)
		if err != nil && w.profile == "" {
			return nil, nil, inClassic(err, "*** No such master node %s", w.node)
		}
		if node != nil && node.IsReplica() {
			if w.amount == 0 || p.weightsSkipEmpty { // a drained master follows another, which must not be drained too
				continue
			}
			node = cmp.Or(s.Node(node.MasterID), node)
		}
		weights, source := flagged, "--weight"
		if w.profile != "" {
			// A dead master that has been replaced has no slots, and nothing names its successor.
			if node == nil || !node.Reachable() && node.Slots.IsZero() {
				if w.amount != 0 && w.amount != 1 {
					orphans = append(orphans, w)
				}
				continue
			}
			if _, overridden := flagged[node.ID]; overridden {
				continue
			}
			weights, source = saved, "@"+w.profile
		}
		if earlier, twice := weights[node.ID]; twice && earlier != w.amount {
			return nil, nil, usagef("%s gives the shard of %s both %v and %v", source, node, earlier, w.amount)
		}
		weights[node.ID] = w.amount
	}
	maps.Copy(saved, flagged)
	return saved, orphans, nil
}
