package cli

import (
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// weightFlag is --weight. It is checked as it is parsed, and matched to nodes later.
type weightFlag []weight

type weight struct {
	node   string
	amount float64
	// skip is set for a weight from a profile, and is told why that does not apply.
	skip func(reason string)
}

func (f *weightFlag) register(flags *pflag.FlagSet) {
	flags.Var(f, "weight", "give a master a weight other than 1, as `NODE=W`")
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
func (f *weightFlag) inherit(saved savedProfile, warn func(string, ...any)) {
	for _, w := range saved.weights {
		var once sync.Once
		w.skip = func(reason string) {
			once.Do(func() {
				warn("the weight %v that @%s gives %s does not apply: %s", w.amount, saved.Name, w.node, reason)
			})
		}
		*f = append(*f, w)
	}
}

// hasFlags reports whether any weight is from the command line, and not from a profile.
func (f *weightFlag) hasFlags() bool {
	return slices.ContainsFunc(*f, func(w weight) bool { return w.skip == nil })
}

func isAmount(number float64) bool { return number >= 0 && !math.IsInf(number, 0) }

func (f *weightFlag) resolve(s *cluster.Snapshot) (map[cluster.NodeID]float64, error) {
	byID := map[cluster.NodeID]float64{}
	for _, w := range *f {
		if w.skip != nil {
			continue
		}
		node, err := s.Find(w.node)
		if err != nil {
			return nil, inClassic(err, "*** No such master node %s", w.node)
		}
		if earlier, twice := byID[node.ID]; twice && earlier != w.amount {
			return nil, usagef("--weight gives %s both %v and %v", node, earlier, w.amount)
		}
		byID[node.ID] = w.amount
	}
	return byID, f.addSaved(s, byID)
}

// addSaved adds a profile's weights for the masters that no flag names. A weight does not
// pass from a replica to its master: a master that was emptied becomes the replica of
// another shard, which its weight of 0 would then empty too.
func (f *weightFlag) addSaved(s *cluster.Snapshot, byID map[cluster.NodeID]float64) error {
	flagged := maps.Clone(byID)
	replicas := map[int]*cluster.Node{}
	for i, w := range *f {
		if w.skip == nil {
			continue
		}
		node, err := s.Find(w.node)
		if err != nil {
			w.skip("no single node has that name")
			continue
		}
		_, overridden := flagged[node.ID]
		switch earlier, twice := byID[node.ID]; {
		case overridden:
		case node.IsReplica():
			replicas[i] = node
		case w.amount > 0 && !node.Reachable():
			w.skip("the node cannot be reached")
		case twice && earlier != w.amount:
			return usagef("the profile gives %s the weights %v and %v", node, earlier, w.amount)
		default:
			byID[node.ID] = w.amount
		}
	}
	for i, w := range *f {
		if replica := replicas[i]; replica != nil && w.amount != 1 {
			if _, weighted := byID[replica.MasterID]; !weighted {
				w.skip("the node is a replica, and its master has the weight 1; give every node of a shard its weight, so that it outlasts a failover")
			}
		}
	}
	return nil
}
