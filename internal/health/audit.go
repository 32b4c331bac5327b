package health

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// NotChecked is the finding that a node did not answer a command that the audit needs.
const NotChecked Code = "not-checked"

// Facts is what the audit needs of a node beyond the snapshot. It holds no password in clear.
type Facts struct {
	Settings cluster.Info // those of [SharedSettings] that it has
	// Modules and Libraries give a version and a digest of the code, by name.
	// They are nil where they are not known.
	Modules, Libraries map[string]string
	Users              map[string]User // nil if they are not known
	// WriteRate is the bytes a second that applications add to a master's replication stream.
	// It is measured only for [BusyMasters].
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

// Audit returns what could go wrong with a cluster that works today. Only
// [ClusterDown] can be an error.
func Audit(s *cluster.Snapshot, facts map[cluster.NodeID]Facts, layout Layout) []Finding {
	if IsBlank(s) { // all advice would be for a cluster
		return nil
	}
	a := audit{Snapshot: s, facts: facts, zones: layout.Zones, weights: layout.Weights, shards: liveShards(s)}
	return slices.Concat(
		Down(s),
		a.mastersWithoutReplica(), a.shardsWithoutFailover(), a.missingMasterAuth(), BrokenLinks(s), a.laggingReplicas(), a.smallBacklogs(), a.repeatedResyncs(),
		a.placementRisks(),
		a.fullNodes(), a.smallReplicas(), a.skew(),
		a.differences(), a.differingUsers(),
		a.emptyMasters(), a.splitBrain(), a.gaps(),
	)
}

type audit struct {
	*cluster.Snapshot
	facts   map[cluster.NodeID]Facts
	zones   placement.Zones
	weights map[cluster.NodeID]float64
	shards  []shard
}

// shard is a master and its replicas, all of which answered.
type shard struct {
	master   *cluster.Node
	replicas []*cluster.Node
}

func liveShards(s *cluster.Snapshot) (shards []shard) {
	for _, master := range s.LiveMasters() {
		replicas := slices.DeleteFunc(s.Replicas(master.ID), func(n *cluster.Node) bool { return !n.Reachable() })
		shards = append(shards, shard{master, replicas})
	}
	return shards
}

// command returns an rcm command line for the audited cluster.
func (a audit) command(name string, args ...string) advice.Text {
	return advice.Run(name, a.Entry.Address, args...).Text()
}

// add records one more node that the finding is about, with a line of evidence.
func (f *Finding) add(node *cluster.Node, format string, args ...any) {
	f.Nodes = append(f.Nodes, node)
	f.Details = append(f.Details, fmt.Sprintf(format, args...))
}

// ifAny returns the finding if it is about any node. The %s in its message becomes
// their number, as in "2 replicas".
func (f Finding) ifAny(noun string) []Finding { return f.ifAnyAs(phrase.Count(len(f.Nodes), noun)) }

// ifAnyAs is [Finding.ifAny] with another text for the nodes.
func (f Finding) ifAnyAs(nodes string) []Finding {
	if f.Nodes == nil {
		return nil
	}
	f.Message = fmt.Sprintf(f.Message, nodes)
	return []Finding{f}
}

// hasInfo reports whether a node was permitted to answer INFO.
func hasInfo(node *cluster.Node) bool { return node.Info["role"] != "" }

func (a audit) gaps() []Finding {
	byCommand, lacking := map[string]Gap{}, map[string][]*cluster.Node{}
	affected := map[*cluster.Node]bool{}
	for _, node := range a.Reachable() {
		gaps := a.facts[node.ID].Gaps
		if !hasInfo(node) {
			gaps = append([]Gap{{Command: "INFO", Subject: "replication, memory and versions"}}, gaps...)
		}
		for _, gap := range gaps {
			byCommand[gap.Command], affected[node] = gap, true
			lacking[gap.Command] = append(lacking[gap.Command], node)
		}
	}
	if len(byCommand) == 0 {
		return nil
	}
	commands := slices.Sorted(maps.Keys(byCommand))
	finding := Finding{
		Code: NotChecked, Severity: Note, Message: "some things could not be checked",
		mend: advice.Textf("check as a user who may run %s", strings.Join(commands, ", ")),
	}
	for _, command := range commands {
		gap := byCommand[command]
		cause := "is not available"
		if gap.Err != nil && !cluster.Unavailable(gap.Err) {
			cause = fmt.Sprintf("failed (%v)", gap.Err)
		}
		finding.Details = append(finding.Details, fmt.Sprintf("%s: %s %s on %s", gap.Subject, command, cause, a.name(lacking[command])))
	}
	finding.Nodes = a.Filter(func(n *cluster.Node) bool { return affected[n] })
	return []Finding{finding}
}

func (a audit) name(nodes []*cluster.Node) string {
	if len(nodes) > 1 && len(nodes) == len(a.Nodes) {
		return "all " + phrase.Count(len(nodes), "node")
	}
	return phrase.List(nodes)
}

// SortBySeverity orders findings by severity, and otherwise leaves them as they are.
func SortBySeverity(findings []Finding) {
	order := []Severity{Error, Warning, Note}
	slices.SortStableFunc(findings, func(a, b Finding) int {
		return cmp.Compare(slices.Index(order, a.Severity), slices.Index(order, b.Severity))
	})
}
