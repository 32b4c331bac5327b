package health

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func (c *checker) fullNodes() {
	const percent = 90
	f := c.draft(Warning, NearMaxMemory, "memory is near maxmemory on {nodes}")
	f.advise("raise maxmemory, add a master, or: %s", c.rebalance("--by", "memory"))
	for _, node := range c.Reachable() {
		used := node.Info.Int("used_memory") - node.Info.Int("mem_not_counted_for_evict")
		if limit := node.Info.Int("maxmemory"); limit > 0 && used >= limit/100*percent {
			outcome := "evicts keys"
			if node.Info["maxmemory_policy"] == "noeviction" {
				outcome = "refuses writes"
			}
			f.add(node, "%s uses %s of %s; a full master %s", node, phrase.Bytes(used), phrase.Bytes(limit), outcome)
		}
	}
}

func (c *checker) smallReplicas() {
	f := c.draft(Warning, SmallReplica, "maxmemory is below the master's on {replicas}, which could evict keys or refuse writes after a failover")
	f.advise("give every node of a shard the same maxmemory")
	for _, shard := range c.shards {
		masterLimit, masterHas := shard.master.Info.Int("maxmemory"), "no limit"
		if masterLimit > 0 {
			masterHas = phrase.Bytes(masterLimit)
		}
		for _, replica := range shard.replicas {
			if limit := replica.Info.Int("maxmemory"); limit > 0 && hasInfo(shard.master) && (masterLimit == 0 || limit < masterLimit) {
				f.add(replica, "%s has %s; its master %s has %s", replica, phrase.Bytes(limit), shard.master, masterHas)
			}
		}
	}
}

type measure struct {
	name   string // the value for rebalance --by
	least  int64  // a mean below this is noise
	size   func(*cluster.Node) int64
	format func(int64) string
}

// portion is what a master has of some measure, and the share that its weight gives it.
type portion struct {
	master      *cluster.Node
	size, share float64
}

func (p portion) excess() float64 { return p.size - p.share }

// skew stops at the first even measure, since a cluster that is balanced by memory has uneven slots on purpose.
func (c *checker) skew() {
	masters := c.Filter(func(n *cluster.Node) bool {
		return n.Reachable() && (!n.Slots.IsZero() || n.IsMaster() && c.Weights[n.ID] > 0)
	})
	if len(masters) < 2 || !slices.ContainsFunc(masters, func(n *cluster.Node) bool { return c.weightOf(n) > 0 }) {
		return
	}
	measures := []measure{
		{"memory", 4 << 20, func(n *cluster.Node) int64 { return nodestate.DataBytes(n.Info) }, phrase.Bytes},
		{"keys", 1000, func(n *cluster.Node) int64 { return n.Info.Keys() }, func(n int64) string { return phrase.Count(n, "key") }},
		{"slots", 0, func(n *cluster.Node) int64 { return int64(n.Slots.Len()) }, func(n int64) string { return phrase.Count(n, "slot") }},
	}
	if !list.Every(masters, hasInfo) {
		measures = measures[1:]
	}
	weighted := slices.ContainsFunc(masters, func(n *cluster.Node) bool { return c.weightOf(n) != c.weightOf(masters[0]) })
	f := c.draft(Warning, Skew, "")
	var skewed []string
	for _, m := range measures {
		portions, total := c.portions(masters, m)
		if total/float64(len(masters)) < float64(m.least) {
			continue
		}
		if m.even(portions, total) {
			break
		}
		byExcess := func(a, b portion) int { return cmp.Compare(a.excess(), b.excess()) }
		most, least := slices.MaxFunc(portions, byExcess), slices.MinFunc(portions, byExcess)
		if skewed == nil {
			f.Nodes, f.mend = []*cluster.Node{most.master, least.master}, c.rebalance("--by", m.name)
		}
		skewed = append(skewed, m.name)
		f.detail("from %s to %s", m.describe(least, weighted), m.describe(most, weighted))
	}
	f.Message = fmt.Sprintf("masters are uneven in %s; the largest will reach its limits first", phrase.List(skewed))
	if weighted {
		f.Message = fmt.Sprintf("masters are far from the shares of %s that their weights give them", phrase.List(skewed))
	}
}

func (c *checker) portions(masters []*cluster.Node, m measure) (portions []portion, total float64) {
	heaviest := slices.Max(list.Map(masters, c.weightOf))
	weight := func(n *cluster.Node) float64 { return c.weightOf(n) / heaviest } // scaled so that the sum cannot overflow
	size := func(n *cluster.Node) float64 { return float64(m.size(n)) }
	total, weights := list.Sum(masters, size), list.Sum(masters, weight)
	return list.Map(masters, func(n *cluster.Node) portion { return portion{n, size(n), total * weight(n) / weights} }), total
}

// even reports whether every master is near its share. Even an empty server uses some memory, so a
// master with a tiny share may exceed it by that overhead, and the others may fall short by as much.
func (m measure) even(portions []portion, total float64) bool {
	const tolerance = 0.2
	mean := total / float64(len(portions))
	overhead := func(p portion) float64 { return float64(m.least) * max(1-p.share/mean, 0) }
	overheads := list.Sum(portions, overhead)
	return !slices.ContainsFunc(portions, func(p portion) bool {
		allowed := max(tolerance*p.share, 2*total/cluster.SlotCount) // a slot cannot be split
		return p.excess() > allowed+overhead(p) || -p.excess() > allowed+overheads
	})
}

func (m measure) describe(p portion, withShare bool) string {
	text := fmt.Sprintf("%s on %s", m.format(int64(p.size)), p.master)
	if withShare {
		text += fmt.Sprintf(" (its share is %s)", m.format(int64(math.Round(p.share))))
	}
	return text
}

func (c *checker) emptyMasters() {
	f := c.draft(Note, EmptyMaster, "no slots are on {masters}, which can neither serve nor vote")
	f.mend = c.rebalance("--use-empty-masters")
	idle := list.Filter(c.LiveMasters(), func(n *cluster.Node) bool { return n.Slots.IsZero() && c.weightOf(n) > 0 })
	f.addAll(idle, phrase.List(idle))
}

func (c *checker) weightOf(master *cluster.Node) float64 {
	if weight, given := c.Weights[master.ID]; given {
		return weight
	}
	return 1
}

// rebalance returns a command that repeats the weights, since without them it would make all masters equal.
func (c *checker) rebalance(flags ...string) advice.Text {
	var weights []string
	for _, master := range c.Masters() {
		// Rebalance leaves out a dead master without slots, and refuses a weight for it.
		if weight, given := c.Weights[master.ID]; given && (master.Reachable() || !master.Slots.IsZero()) {
			weights = append(weights, fmt.Sprintf("%s=%v", master.Address, weight))
		}
	}
	if weights != nil {
		flags = append(flags, "--weight", strings.Join(weights, ","))
	}
	return c.command("rebalance", flags...)
}
