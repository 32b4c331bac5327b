package health

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Check returns what is wrong with the slots and the nodes of a cluster.
func Check(s *cluster.Snapshot) []Finding { return CheckAll(discover.Cluster{Snapshot: s}) }

// CheckAll is [Check] for all that was found at the given addresses.
func CheckAll(found discover.Cluster) []Finding {
	c := &checker{Cluster: found}
	c.staleAddresses()
	c.unreachableOwners()
	c.coverage()
	c.openSlots()
	c.disagreements()
	c.outsiders()
	c.misdirectedReplicas()
	c.unreachableOthers()
	c.failureFlags()
	c.handshakes()
	c.unknownPeers()
	return c.findings()
}

// Audit returns what could go wrong with a working cluster. Only [ClusterDown] can be an error.
func Audit(s *cluster.Snapshot, facts map[cluster.NodeID]Facts, layout Layout) []Finding {
	if IsBlank(s) { // a lone empty server is not a cluster yet
		return nil
	}
	c := &checker{Cluster: discover.Cluster{Snapshot: s}, Layout: layout, facts: facts, shards: liveShards(s)}
	c.mastersWithoutReplica()
	c.shardsWithoutFailover()
	c.missingMasterAuth()
	c.brokenLinks()
	c.laggingReplicas()
	c.smallBacklogs()
	c.repeatedResyncs()
	c.placement()
	c.fullNodes()
	c.smallReplicas()
	c.skew()
	c.differences()
	c.differingUsers()
	c.emptyMasters()
	c.splitBrain()
	c.gaps()
	return append(Down(s), c.findings()...)
}

// checker collects the findings about one cluster. Only an audit has a layout, facts and shards.
type checker struct {
	discover.Cluster
	Layout
	facts  map[cluster.NodeID]Facts
	shards []shard
	drafts []*Finding
}

func checkerOf(s *cluster.Snapshot) *checker { return &checker{Cluster: discover.Cluster{Snapshot: s}} }

// draft begins a finding, to which a check then adds nodes, slots or details. A draft that gets none
// is dropped. Its message can refer to them with the placeholders in [checker.findings], such as {nodes}.
func (c *checker) draft(severity Severity, code Code, format string, args ...any) *Finding {
	f := &Finding{Code: code, Severity: severity, Message: fmt.Sprintf(format, args...)}
	c.drafts = append(c.drafts, f)
	return f
}

func (c *checker) findings() (findings []Finding) {
	for _, f := range c.drafts {
		if len(f.Nodes)+len(f.Details)+f.Slots.Len() == 0 {
			continue
		}
		count := func(noun string) string { return phrase.Count(len(f.Nodes), noun) }
		f.Message = strings.NewReplacer(
			"{nodes}", count("node"), "{masters}", count("master"), "{replicas}", count("replica"), "{shards}", count("shard"),
			"{list}", phrase.List(f.Nodes), "{slots}", phrase.Slots(f.Slots),
		).Replace(f.Message)
		f.Mend = f.mend.String()
		findings = append(findings, *f)
	}
	return findings
}

func (f *Finding) advise(format string, args ...any) { f.mend = advice.Textf(format, args...) }

func (f *Finding) add(node *cluster.Node, format string, args ...any) {
	if len(f.Nodes) == 0 || f.Nodes[len(f.Nodes)-1] != node {
		f.Nodes = append(f.Nodes, node)
	}
	f.detail(format, args...)
}

func (f *Finding) addAll(nodes []*cluster.Node, names string) {
	if len(nodes) > 0 {
		f.Nodes, f.Details = nodes, []string{names}
	}
}

func (f *Finding) detail(format string, args ...any) {
	f.Details = append(f.Details, fmt.Sprintf(format, args...))
}

func (c *checker) command(name string, args ...string) advice.Text {
	return advice.Run(name, c.Entry.Address, args...).Text()
}

// fix returns a command that names, besides the given addresses, the servers with keys at a lost member's address.
func (c *checker) fix(flags ...string) advice.Text {
	holders := list.Filter(c.Outsiders, func(o discover.Outsider) bool { return !o.Given && o.Info.Keys() > 0 && discover.IsAlone(o.Node) })
	return c.Fix(list.Map(holders, func(o discover.Outsider) cluster.Address { return o.Address }), flags...).Text()
}

func (c *checker) names(nodes []*cluster.Node) string {
	if len(nodes) > 1 && len(nodes) == len(c.Nodes) {
		return "all " + phrase.Count(len(nodes), "node")
	}
	return phrase.List(nodes)
}

func (c *checker) inOrder(nodes []*cluster.Node) []*cluster.Node {
	return c.Filter(func(n *cluster.Node) bool { return slices.Contains(nodes, n) })
}

// NameOf returns the name of a node, or its short ID if the snapshot lacks it.
func NameOf(s *cluster.Snapshot, id cluster.NodeID) string {
	if node := s.Node(id); node != nil {
		return node.String()
	}
	return id.Short()
}

// Facts is what the audit needs of a node beyond the snapshot. It holds no password in clear.
type Facts struct {
	Settings cluster.Info // those of [SharedSettings] that it has
	// Modules and Libraries give a version and a digest of the code, by name. They are nil if unknown.
	Modules, Libraries map[string]string
	Users              map[string]User // nil if they are not known
	// WriteRate is the bytes a second that applications add to the replication stream of one of the [BusyMasters].
	WriteRate int64
	// Calls counts the commands that it has run without an error, by their names in INFO commandstats.
	Calls map[string]int64

	NeedsPassword   bool // it rejects a replica that does not authenticate
	LacksMasterAuth bool
	Gaps            []Gap
}

// Gap is a command that a node did not answer.
type Gap struct {
	Command string
	Subject string // what could not be checked without it
	Err     error
}

// Layout is what the operator knows of a cluster, and the nodes do not.
type Layout struct {
	Zones placement.Zones
	// Weights are as for a rebalance: 1 for a master that is not listed.
	Weights map[cluster.NodeID]float64
}

// shard is a master and its replicas, all of which answered.
type shard struct {
	master   *cluster.Node
	replicas []*cluster.Node
}

func liveShards(s *cluster.Snapshot) []shard {
	return list.Map(s.LiveMasters(), func(master *cluster.Node) shard {
		return shard{master, list.Filter(s.Replicas(master.ID), (*cluster.Node).Reachable)}
	})
}

func mastersOf(shards []shard, keep func(shard) bool) []*cluster.Node {
	return list.Map(list.Filter(shards, keep), func(s shard) *cluster.Node { return s.master })
}

func hasInfo(node *cluster.Node) bool { return node.Info["role"] != "" }

// gaps reports the commands that nodes did not answer, and what could not be checked without them.
func (c *checker) gaps() {
	byCommand, lacking := map[string]Gap{}, map[string][]*cluster.Node{}
	for _, node := range c.Reachable() {
		gaps := c.facts[node.ID].Gaps
		if !hasInfo(node) {
			gaps = append([]Gap{{Command: "INFO", Subject: "replication, memory and versions"}}, gaps...)
		}
		for _, gap := range gaps {
			byCommand[gap.Command], lacking[gap.Command] = gap, append(lacking[gap.Command], node)
		}
	}
	commands := slices.Sorted(maps.Keys(byCommand))
	f := c.draft(Note, NotChecked, "some things could not be checked")
	f.advise("check as a user who may run %s", strings.Join(commands, ", "))
	for _, command := range commands {
		gap, cause := byCommand[command], "is not available"
		if gap.Err != nil && !cluster.Unavailable(gap.Err) {
			cause = fmt.Sprintf("failed (%v)", gap.Err)
		}
		f.detail("%s: %s %s on %s", gap.Subject, command, cause, c.names(lacking[command]))
		f.Nodes = c.inOrder(append(f.Nodes, lacking[command]...))
	}
}

// largestFirst groups the nodes that have the same key, and sorts the groups by size. Groups of one size keep their order.
func largestFirst[Key comparable](nodes []*cluster.Node, keyOf func(*cluster.Node) Key) [][]*cluster.Node {
	groups := list.GroupBy(nodes, keyOf)
	slices.SortStableFunc(groups, func(a, b []*cluster.Node) int { return len(b) - len(a) })
	return groups
}

func minority(groups [][]*cluster.Node) []*cluster.Node {
	return slices.Concat(groups[min(1, len(groups)):]...)
}
