package health

import (
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// The findings about what nodes hold.
const (
	NearMaxMemory Code = "near-maxmemory"
	SmallReplica  Code = "small-replica"
	Skew          Code = "skew"
	EmptyMaster   Code = "empty-master"
)

func (a audit) fullNodes() []Finding {
	const percent = 90
	finding := Finding{
		Code: NearMaxMemory, Severity: Warning,
		Message: "memory is near maxmemory on %s",
		mend:    advice.Textf("raise maxmemory, add a master, or: %s", a.rebalance("--by", "memory")),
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
		mend:    advice.Textf("give every node of a shard the same maxmemory"),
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

// emptyMasters leaves out those that a weight of 0 keeps empty.
func (a audit) emptyMasters() []Finding {
	idle := a.Filter(func(n *cluster.Node) bool {
		return n.Reachable() && n.IsMaster() && n.Slots.IsZero() && a.weightOf(n) > 0
	})
	return Finding{
		Code: EmptyMaster, Severity: Note, Nodes: idle, Details: []string{phrase.List(idle)},
		Message: "no slots are on %s, which can neither serve nor vote",
		mend:    a.rebalance("--use-empty-masters"),
	}.ifAny("master")
}
