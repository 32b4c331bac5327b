package health

import (
	"cmp"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func (c *checker) mastersWithoutReplica() {
	f := c.draft(Warning, NoReplica, "no live replica can take over from {masters}, whose slots a crash would put out of service")
	f.mend = advice.AddNode("NEW", c.Entry.Address, "--replica").Text()
	if slices.ContainsFunc(c.shards, func(s shard) bool { return len(s.replicas) > 1 }) { // that shard can spare one
		f.mend = c.command("spread")
	}
	alone := mastersOf(c.shards, func(s shard) bool { return len(s.replicas) == 0 && !s.master.Slots.IsZero() })
	f.addAll(alone, phrase.List(alone))
}

// shardsWithoutFailover reports a shard only if one of its replicas has cluster-replica-no-failover.
// A shard whose replicas merely have no link is left to [BrokenLinks].
func (c *checker) shardsWithoutFailover() {
	f := c.draft(Warning, NoFailover, "no replica can be elected in place of {masters}, whose slots a crash would put out of service")
	f.advise("set cluster-replica-no-failover to no on a replica of each, and in its file")
	isBarred := func(n *cluster.Node) bool { return n.Flags.Has(cluster.FlagNoFailover) }
	canBeElected := func(n *cluster.Node) bool {
		link, _ := nodestate.LinkOf(c.Snapshot, n)
		return !isBarred(n) && (link == nodestate.LinkUp || link == nodestate.LinkUnknown)
	}
	for _, shard := range c.shards {
		if barred, found := list.Find(shard.replicas, isBarred); found && !shard.master.Slots.IsZero() && !slices.ContainsFunc(shard.replicas, canBeElected) {
			f.add(shard.master, "%s, a replica of %s, has cluster-replica-no-failover", barred, shard.master)
		}
	}
}

func (c *checker) missingMasterAuth() {
	f := c.draft(Warning, NoMasterAuth, "a password but no masterauth is set on {nodes}, which cannot replicate, now or after a failover")
	f.advise("set masterauth, and masteruser if there is one, on every node and in its file")
	nodes := c.Filter(func(n *cluster.Node) bool { return c.facts[n.ID].NeedsPassword && c.facts[n.ID].LacksMasterAuth })
	f.addAll(nodes, c.names(nodes))
}

// splitBrain reports the masters that could go on taking writes in a partition after a replica's promotion.
func (c *checker) splitBrain() {
	var exposed []*cluster.Node
	var longest time.Duration
	unguarded := 0
	for _, shard := range c.shards {
		settings := c.facts[shard.master.ID].Settings
		window := time.Duration(settings.Int("cluster-node-timeout")) * time.Millisecond
		if window == 0 || len(shard.replicas) == 0 || shard.master.Slots.IsZero() {
			continue
		}
		if lag := settings.Int("min-replicas-max-lag"); lag > 0 && settings.Int("min-replicas-to-write") > 0 {
			window = min(window, time.Duration(lag)*time.Second)
		} else {
			unguarded++
		}
		exposed, longest = append(exposed, shard.master), max(longest, window)
	}
	f := c.draft(Note, SplitBrain, "a cut-off master would take writes for about %v, and lose them in the failover", longest)
	f.Nodes = exposed
	f.advise("min-replicas-to-write is set; a lower min-replicas-max-lag shortens this")
	if unguarded > 0 {
		f.advise("min-replicas-to-write, off on %s, can shorten this, but refuses writes while replicas are down", phrase.Count(unguarded, "master"))
	}
}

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
	hostOf := func(n *cluster.Node) string { return n.Address.Host }
	byHost := list.GroupBy(mastersOf(c.shards, func(s shard) bool { return len(s.replicas) > 0 }), hostOf)
	slices.SortFunc(byHost, func(a, b []*cluster.Node) int { return cmp.Compare(hostOf(a[0]), hostOf(b[0])) })
	for _, masters := range list.Filter(byHost, func(masters []*cluster.Node) bool { return len(masters) > maxMasters }) {
		memory := list.Sum(masters, func(n *cluster.Node) int64 { return nodestate.DataBytes(n.Info) })
		f.Nodes = append(f.Nodes, masters...)
		f.detail("host %s has %d masters with %s", hostOf(masters[0]), len(masters), phrase.Bytes(memory))
	}
}
