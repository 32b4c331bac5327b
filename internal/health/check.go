package health

import (
	"fmt"
	"slices"
	"strings"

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

// Audit returns what could go wrong with a cluster that works today. Only
// [ClusterDown] can be an error.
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

// findings completes the drafts that have evidence.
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

// advise sets what to do about a finding.
func (f *Finding) advise(format string, args ...any) { f.mend = advice.Textf(format, args...) }

// add records a line of evidence about a node.
func (f *Finding) add(node *cluster.Node, format string, args ...any) {
	if len(f.Nodes) == 0 || f.Nodes[len(f.Nodes)-1] != node {
		f.Nodes = append(f.Nodes, node)
	}
	f.detail(format, args...)
}

// addAll records nodes whose names are all the evidence.
func (f *Finding) addAll(nodes []*cluster.Node, names string) {
	if len(nodes) > 0 {
		f.Nodes, f.Details = nodes, []string{names}
	}
}

func (f *Finding) detail(format string, args ...any) {
	f.Details = append(f.Details, fmt.Sprintf(format, args...))
}

// command returns an rcm command for the checked cluster.
func (c *checker) command(name string, args ...string) advice.Text {
	return advice.Run(name, c.Entry.Address, args...).Text()
}

// fix returns an "rcm fix" command line. Besides the given addresses, it names the
// servers that hold keys at a lost member's address.
func (c *checker) fix(flags ...string) advice.Text {
	holders := list.Filter(c.Outsiders, func(o discover.Outsider) bool { return !o.Given && o.Info.Keys() > 0 && discover.IsAlone(o.Node) })
	return c.Fix(list.Map(holders, func(o discover.Outsider) cluster.Address { return o.Address }), flags...).Text()
}

// names is [phrase.List], or "all 6 nodes".
func (c *checker) names(nodes []*cluster.Node) string {
	if len(nodes) > 1 && len(nodes) == len(c.Nodes) {
		return "all " + phrase.Count(len(nodes), "node")
	}
	return phrase.List(nodes)
}

// inOrder returns each of the nodes once, by address.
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
