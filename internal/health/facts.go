package health

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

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

// hasInfo reports whether a node was permitted to answer INFO.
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
