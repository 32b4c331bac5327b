package health

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// The findings about what nodes hold.
const (
	NearMaxMemory Code = "near-maxmemory"
	SmallReplica  Code = "small-replica"
	Skew          Code = "skew"
	EmptyMaster   Code = "empty-master"
)

// DataBytes returns a node's memory, less what an idle server and its
// connections take.
func DataBytes(info cluster.Info) int64 {
	bytes := info.Int("used_memory")
	for _, overhead := range []string{"used_memory_startup", "mem_replication_backlog", "mem_clients_slaves", "mem_clients_normal", "mem_aof_buffer", "mem_cluster_links"} {
		bytes -= info.Int(overhead)
	}
	return max(bytes, 0)
}

func (a audit) fullNodes() []Finding {
	const percent = 90
	finding := Finding{
		Code: NearMaxMemory, Severity: Warning,
		Message: "memory is near maxmemory on %s",
		Mend:    "raise maxmemory, add a master, or: " + a.command("rebalance", "--by memory"),
	}
	for _, node := range a.Reachable() {
		used := node.Info.Int("used_memory") - node.Info.Int("mem_not_counted_for_evict")
		if limit := node.Info.Int("maxmemory"); limit > 0 && used >= limit/100*percent {
			outcome := "evicts keys"
			if node.Info["maxmemory_policy"] == "noeviction" {
				outcome = "refuses writes"
			}
			finding.add(node, "%s uses %s of %s; a full master %s", node, phrase.Bytes(used), phrase.Bytes(limit), outcome)
		}
	}
	return finding.ifAny("node")
}

func (a audit) smallReplicas() []Finding {
	finding := Finding{
		Code: SmallReplica, Severity: Warning,
		Message: "maxmemory is below the master's on %s, which could evict keys or refuse writes after a failover",
		Mend:    "give every node of a shard the same maxmemory",
	}
	for _, shard := range a.shards {
		masterLimit, masterHas := shard.master.Info.Int("maxmemory"), "no limit"
		if masterLimit > 0 {
			masterHas = phrase.Bytes(masterLimit)
		}
		for _, replica := range shard.replicas {
			if limit := replica.Info.Int("maxmemory"); limit > 0 && hasInfo(shard.master) && (masterLimit == 0 || limit < masterLimit) {
				finding.add(replica, "%s has %s; its master %s has %s", replica, phrase.Bytes(limit), shard.master, masterHas)
			}
		}
	}
	return finding.ifAny("replica")
}

// measure is a way to size a master.
type measure struct {
	name   string // the value for rebalance --by
	least  int64  // a mean below this is noise
	size   func(*cluster.Node) int64
	format func(int64) string
}

// skew checks memory, then keys, then slots, and stops at the first that is even:
// a cluster that is balanced by memory has uneven slots on purpose.
func (a audit) skew() []Finding {
	const tolerance = 0.2
	owners := a.Filter(func(n *cluster.Node) bool { return n.Reachable() && !n.Slots.IsZero() })
	if len(owners) < 2 {
		return nil
	}
	measures := []measure{
		{"memory", 4 << 20, func(n *cluster.Node) int64 { return DataBytes(n.Info) }, phrase.Bytes},
		{"keys", 1000, func(n *cluster.Node) int64 { return n.Info.Keys() }, func(n int64) string { return phrase.Count(n, "key") }},
		{"slots", 0, func(n *cluster.Node) int64 { return int64(n.Slots.Len()) }, func(n int64) string { return phrase.Count(n, "slot") }},
	}
	if slices.ContainsFunc(owners, func(n *cluster.Node) bool { return !hasInfo(n) }) {
		measures = measures[1:]
	}
	finding := Finding{Code: Skew, Severity: Warning}
	var skewed []string
	for _, m := range measures {
		sizes := map[*cluster.Node]int64{}
		var mean float64
		for _, owner := range owners {
			sizes[owner] = m.size(owner)
			mean += float64(sizes[owner]) / float64(len(owners))
		}
		if mean < float64(m.least) {
			continue
		}
		bySize := func(a, b *cluster.Node) int { return cmp.Compare(sizes[a], sizes[b]) }
		most, least := slices.MaxFunc(owners, bySize), slices.MinFunc(owners, bySize)
		if max(float64(sizes[most])-mean, mean-float64(sizes[least])) <= mean*tolerance {
			break
		}
		if skewed == nil {
			finding.Nodes, finding.Mend = []*cluster.Node{most, least}, a.command("rebalance", "--by", m.name)
		}
		skewed = append(skewed, m.name)
		finding.Details = append(finding.Details, fmt.Sprintf("from %s on %s to %s on %s", m.format(sizes[least]), least, m.format(sizes[most]), most))
	}
	if skewed == nil {
		return nil
	}
	finding.Message = fmt.Sprintf("masters are uneven in %s; the largest will reach its limits first", phrase.List(skewed))
	return []Finding{finding}
}

func (a audit) emptyMasters() []Finding {
	idle := a.Filter(func(n *cluster.Node) bool { return n.Reachable() && n.IsMaster() && n.Slots.IsZero() })
	return Finding{
		Code: EmptyMaster, Severity: Note, Nodes: idle, Details: []string{phrase.List(idle)},
		Message: "no slots are on %s, which can neither serve nor vote",
		Mend:    a.command("rebalance", "--use-empty-masters"),
	}.ifAny("master")
}
