package cli

import (
	"math"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// weightFlag is --weight. It is checked as it is parsed, and matched to nodes later.
type weightFlag []weight

type weight struct {
	node   string
	amount float64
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
		node, number, _ := strings.Cut(item, "=")
		amount, err := strconv.ParseFloat(number, 64)
		if node == "" || err != nil || !isAmount(amount) {
			return usagef("write NODE=W, with a number from 0 up")
		}
		*f = append(*f, weight{node, amount})
	}
	return nil
}

func isAmount(number float64) bool { return number >= 0 && !math.IsInf(number, 0) }

func (f *weightFlag) resolve(s *cluster.Snapshot) (map[cluster.NodeID]float64, error) {
	byID := map[cluster.NodeID]float64{}
	for _, w := range *f {
		node, err := s.Find(w.node)
		if err != nil {
			return nil, inClassic(err, "*** No such master node %s", w.node)
		}
		if earlier, twice := byID[node.ID]; twice && earlier != w.amount {
			return nil, usagef("--weight gives %s both %v and %v", node, earlier, w.amount)
		}
		byID[node.ID] = w.amount
	}
	return byID, nil
}
