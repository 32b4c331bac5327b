package health

import (
	"github.com/rcm-cli/rcm/internal/support/phrase"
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
