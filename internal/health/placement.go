package health

import (
	"maps"
	"slices"

	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func (c *checker) placement() {
	entry := c.Zones.Node(c.Entry)
	isElsewhere := func(n *cluster.Node) bool { return n.Address.Host != entry.Host || c.Zones.Node(n).Zone != entry.Zone }
	if !slices.ContainsFunc(c.Reachable(), isElsewhere) && !OnlyEntryAnswers(c.Snapshot) {
		f := c.draft(Warning, SingleHost, "every live node is on %s; losing that host loses the cluster", entry.Host)
		f.advise("add nodes on two more hosts, then: %s", c.command("spread"))
		f.Nodes = c.Reachable()
		return // the other findings about placement would only repeat this one
	}
	shards := c.Zones.Shards(c.Snapshot)
	onOneHost, inOneZone := placement.Confined(shards)
	host := func(n placement.Node) string { return n.Host }
	zone := func(n placement.Node) string { return n.Zone }
	c.confined(ShardOnOneHost, "host", onOneHost, host)
	c.confined(ShardInOneZone, "zone", inOneZone, zone)
	c.majorities(HostMajority, "host", shards, placement.HostMajority, host)
	c.majorities(ZoneMajority, "zone", shards, placement.ZoneMajority, zone)
	c.crowdedHosts()
}

func (c *checker) confined(code Code, place string, masters []placement.Node, placeOf func(placement.Node) string) {
	f := c.draft(Warning, code, "losing one %s would take every copy of {shards}", place)
	f.mend = c.command("spread")
	for _, master := range masters {
		node := c.Node(master.ID())
		f.add(node, "%s and its replicas share %s %s", node, place, placeOf(master))
		f.Slots = f.Slots.Union(node.Slots)
	}
}

func (c *checker) majorities(code Code, place string, shards []placement.Shard, kind placement.RiskKind, placeOf func(placement.Node) string) {
	f := c.draft(Warning, code, "losing one %s would leave no majority of masters, so nothing would fail over", place)
	f.advise("with three masters and three %ss or more: %s", place, c.command("spread"))
	risks := list.Filter(placement.Risks(shards), func(r placement.Risk) bool { return r.Kind == kind })
	for _, risk := range risks {
		f.detail("%s %s has %d of %s", place, risk.Place, risk.Shards, phrase.Count(len(shards), "master"))
	}
	for _, shard := range shards {
		if slices.ContainsFunc(risks, func(r placement.Risk) bool { return r.Place == placeOf(shard.Master) }) {
			f.Nodes = append(f.Nodes, c.Node(shard.Master.ID()))
		}
	}
}

func (c *checker) crowdedHosts() {
	const maxMasters = 3
	f := c.draft(Warning, CrowdedHost, "{masters} share their host with many others; after an outage there, all would fork and resync at once")
	f.advise("add hosts if all are this full, then: %s", c.command("spread"))
	byHost := map[string][]*cluster.Node{}
	for _, shard := range c.shards {
		if host := shard.master.Address.Host; len(shard.replicas) > 0 {
			byHost[host] = append(byHost[host], shard.master)
		}
	}
	for _, host := range slices.Sorted(maps.Keys(byHost)) {
		if masters := byHost[host]; len(masters) > maxMasters {
			f.Nodes = append(f.Nodes, masters...)
			memory := list.Sum(masters, func(n *cluster.Node) int64 { return nodestate.DataBytes(n.Info) })
			f.detail("host %s has %d masters with %s", host, len(masters), phrase.Bytes(memory))
		}
	}
}
