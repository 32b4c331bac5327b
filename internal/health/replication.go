package health

import (
	"cmp"
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"strconv"
	"time"

	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// SyncedFromStranger reports whether a replica is linked to a server that has taken
// its master's address. Replication goes by address, not by node ID.
func SyncedFromStranger(s *cluster.Snapshot, replica *cluster.Node) bool {
	master := s.Node(replica.MasterID)
	if master == nil || master.Reachable() || replica.Info["master_link_status"] != "up" {
		return false
	}
	_, taken := errors.AsType[*cluster.StrangerError](master.Err)
	return taken || master.Address.Host == "" || replica.View.Member(master.ID).Flags.Has(cluster.FlagNoAddress)
}

// WhyIncomplete says why a dead master's replica may lack that master's data, as a
// clause to follow the replica's name. It returns "" if INFO shows no reason.
func WhyIncomplete(s *cluster.Snapshot, replica *cluster.Node) string {
	switch {
	case SyncedFromStranger(s, replica) && replica.Info.Keys() == 0:
		return "has no keys: it synced from a stranger at " + discover.ReplicationSource(replica).String()
	// A replica that starts without its master's address calls itself a master in INFO.
	case replica.Info["master_link_down_since_seconds"] == "-1", replica.Info["role"] == "master":
		return "has not synced since it started, so it may lack keys"
	}
	return ""
}

// RootMaster returns the master at the top of a chain of replicas, or nil for a loop or an unknown node.
func RootMaster(s *cluster.Snapshot, node *cluster.Node) *cluster.Node {
	for seen := []*cluster.Node{}; node != nil && !slices.Contains(seen, node); node = s.Node(node.MasterID) {
		if !node.IsReplica() {
			return node
		}
		seen = append(seen, node)
	}
	return nil
}

// IsChained reports whether a live replica follows a replica.
func IsChained(s *cluster.Snapshot, replica *cluster.Node) bool {
	master := s.Node(replica.MasterID)
	return replica.Reachable() && master != nil && master.IsReplica()
}

// HasWrongSource reports whether a replica knows where its live master is, and yet
// copies from elsewhere. Redis does so when it learns a new address from a third node.
func HasWrongSource(s *cluster.Snapshot, replica *cluster.Node) bool {
	master := s.Node(replica.MasterID)
	if master == nil || !master.Reachable() || !hasInfo(master) || replica.Info["role"] != "slave" {
		return false
	}
	entry, source := replica.View.Member(master.ID), discover.ReplicationSource(replica)
	if entry == nil || !discover.HasLink(entry) || source == entry.Address {
		return false
	}
	if replica.Info["master_link_status"] == "up" {
		return replica.Info["master_replid"] != master.Info["master_replid"]
	}
	return source.Host != cmp.Or(master.BusHost, entry.Address.Host) // with TLS, a correct source can have another port
}

func (c *checker) misdirectedReplicas() {
	chained := c.draft(Warning, ChainedReplica, "the master of {replicas} is itself a replica; such a node cannot take over in a failover")
	wrongSource := c.draft(Warning, WrongSource, "replication goes to an old address on {replicas}; a failover would lose data")
	chained.mend, wrongSource.mend = c.fix(), c.fix()
	for _, replica := range c.Filter((*cluster.Node).IsReplica) {
		switch {
		case IsChained(c.Snapshot, replica):
			chained.add(replica, "%s follows the replica %s", replica, c.Node(replica.MasterID))
		case HasWrongSource(c.Snapshot, replica):
			wrongSource.add(replica, "%s copies from %s, but its master is %s", replica, discover.ReplicationSource(replica), c.Node(replica.MasterID))
		}
	}
}

// BrokenLinks reports replicas that are unlinked or syncing, unless their master is dead, which is its own finding.
func BrokenLinks(s *cluster.Snapshot) []Finding {
	c := checkerOf(s)
	c.brokenLinks()
	return c.findings()
}

func (c *checker) brokenLinks() {
	down := c.draft(Warning, ReplicaLinkDown, "the link to the master is down on {replicas}; a failover would lose writes, or not happen")
	down.advise("read the replica's log; the usual causes are masterauth, TLS and firewalls")
	syncing := c.draft(Warning, ReplicaSyncing, "a full sync is under way on {replicas}, which cannot take over until it ends")
	syncing.advise("wait; if it keeps starting again, raise repl-timeout and client-output-buffer-limit")
	for _, replica := range c.Filter((*cluster.Node).IsReplica) {
		master := c.Node(replica.MasterID)
		switch link, _ := nodestate.LinkOf(c.Snapshot, replica); {
		case link == nodestate.LinkSyncing:
			syncing.add(replica, "%s is copying %s", replica, NameOf(c.Snapshot, replica.MasterID))
		case link == nodestate.LinkDown && (master == nil || master.Reachable()):
			since := "has never been linked to"
			if seconds := replica.Info.Int("master_link_down_since_seconds"); seconds >= 0 && seconds <= replica.Info.Int("uptime_in_seconds") {
				since = fmt.Sprintf("has for %v had no link to", time.Duration(seconds)*time.Second)
			}
			down.add(replica, "%s %s %s", replica, since, NameOf(c.Snapshot, replica.MasterID))
		}
	}
}

func (c *checker) laggingReplicas() {
	const minLag = 1 << 20
	f := c.draft(Warning, ReplicaLag, "replication lags on {replicas}; a failover would lose the difference")
	f.advise("look for slow commands or a pause on the replica, and at the network between them")
	for _, shard := range c.shards {
		// The two offsets are not read at one instant, so a second of traffic is allowed for.
		allowed := max(minLag, bytesPerSecond(shard.master.Info["instantaneous_input_kbps"]))
		for _, replica := range shard.replicas {
			if _, lag := nodestate.LinkOf(c.Snapshot, replica); lag > allowed {
				f.add(replica, "%s is %s behind %s", replica, phrase.Bytes(lag), shard.master)
			}
		}
	}
}

// Diverged reports replicas that differ from their masters. Rejected commands alone are
// only a warning, since a full sync repairs the data but does not reset their counter.
func Diverged(s *cluster.Snapshot, diverged map[cluster.NodeID]nodestate.Divergence) []Finding {
	c := checkerOf(s)
	for _, replica := range s.Nodes {
		d, found := diverged[replica.ID]
		if !found {
			continue
		}
		master := s.Node(replica.MasterID)
		f := c.draft(Warning, ReplicaErrors, "%s may have diverged from its master %s, so a failover could lose data", replica, master)
		f.add(replica, "%s", d)
		switch f.Slots = d.Slots; {
		case d.IsCertain():
			f.Code, f.Severity, f.mend = ReplicaDiverged, Error, nodestate.ResyncAdvice(replica, master, d)
			f.Message = fmt.Sprintf("%s has diverged from its master %s, so a failover would lose data", replica, master)
		case d.Rejected > 0:
			f.advise("%s; if it has had a full sync since, run CONFIG RESETSTAT there", nodestate.ResyncAdvice(replica, master, d))
		default:
			f.Code = ReplicaLag
			f.advise("check again when it has caught up")
		}
	}
	return c.findings()
}

func bytesPerSecond(kbps string) int64 {
	rate, _ := strconv.ParseFloat(kbps, 64)
	return int64(rate * 1024)
}

// recentWriteRate estimates the rate of the replication stream as the lower of two rates in INFO:
// a master's input includes reads, and a replica's includes full syncs.
func (s shard) recentWriteRate() int64 {
	var replicated int64
	for _, replica := range s.replicas {
		rate, ok := replica.Info["instantaneous_input_repl_kbps"]
		if !ok { // before Redis 7
			rate = replica.Info["instantaneous_input_kbps"]
		}
		replicated = max(replicated, bytesPerSecond(rate))
	}
	return min(replicated, bytesPerSecond(s.master.Info["instantaneous_input_kbps"]))
}

func outrunsBacklog(master *cluster.Node, rate int64) bool {
	const minSeconds = 15
	return master.Info.Int("repl_backlog_size") < rate*minSeconds
}

// BusyMasters are those whose backlog may be too small for their writes, so that [Facts.WriteRate] is worth measuring.
func BusyMasters(s *cluster.Snapshot) []*cluster.Node {
	return mastersOf(liveShards(s), func(shard shard) bool { return outrunsBacklog(shard.master, shard.recentWriteRate()) })
}

func (c *checker) smallBacklogs() {
	const advisedSeconds = 60
	f := c.draft(Warning, SmallBacklog, "the backlog is too small for the write rate on {masters}; a short break in a link would cost a full sync")
	var highest int64
	for _, shard := range c.shards {
		if rate, size := c.facts[shard.master.ID].WriteRate, shard.master.Info.Int("repl_backlog_size"); outrunsBacklog(shard.master, rate) {
			f.add(shard.master, "%s: %s lasts %.1f s at %s/s", shard.master, phrase.Bytes(size), float64(size)/float64(rate), phrase.Bytes(rate))
			highest = max(highest, rate)
		}
	}
	mebibytes := 1 << bits.Len64(uint64(highest*advisedSeconds>>20))
	f.mend = c.command("config set", fmt.Sprintf("repl-backlog-size=%dmb", mebibytes))
}

// repeatedResyncs tolerates two full syncs per replica, plus one per day of the master's uptime.
// It discounts the syncs of backups and of former replicas, which sync_full counts too.
func (c *checker) repeatedResyncs() {
	f := c.draft(Warning, RepeatedResyncs, "full syncs keep recurring on {masters}; each forks the master and leaves a replica unable to take over")
	f.advise("raise repl-backlog-size and client-output-buffer-limit; CONFIG RESETSTAT clears the count")
	for _, shard := range c.shards {
		info, replicas := shard.master.Info, int64(len(c.Replicas(shard.master.ID)))
		syncs := info.Int("sync_full") - c.facts[shard.master.ID].Calls["sync"]
		if syncs > max(replicas, 1)*(2+info.Int("uptime_in_days"))+c.formerReplicas(shard.master) {
			f.add(shard.master, "%s has served %s to %s in %v", shard.master, phrase.Count(syncs, "full sync"),
				phrase.Count(replicas, "replica"), time.Duration(info.Int("uptime_in_seconds"))*time.Second)
		}
	}
}

// formerReplicas returns how many replicas a master may have had and lost: the nodes that
// it was told to forget, and those that were pointed at a second master.
func (c *checker) formerReplicas(master *cluster.Node) int64 {
	calls := c.facts[master.ID].Calls
	if calls["cluster"] > 0 { // before Redis 7, subcommands are counted together
		const guess = 4
		return guess
	}
	moved := c.Filter(func(n *cluster.Node) bool {
		return n.MasterID != master.ID && c.facts[n.ID].Calls["cluster|replicate"] > 1
	})
	return calls["cluster|forget"] + int64(len(moved))
}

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
	isElsewhere := func(n *cluster.Node) bool {
		return c.Zones.Node(n).Host != entry.Host || c.Zones.Node(n).Zone != entry.Zone
	}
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
	hostOf := func(n *cluster.Node) string { return cmp.Or(n.BusHost, n.Address.Host) }
	byHost := list.GroupBy(mastersOf(c.shards, func(s shard) bool { return len(s.replicas) > 0 }), hostOf)
	slices.SortFunc(byHost, func(a, b []*cluster.Node) int { return cmp.Compare(hostOf(a[0]), hostOf(b[0])) })
	for _, masters := range list.Filter(byHost, func(masters []*cluster.Node) bool { return len(masters) > maxMasters }) {
		memory := list.Sum(masters, func(n *cluster.Node) int64 { return nodestate.DataBytes(n.Info) })
		f.Nodes = append(f.Nodes, masters...)
		f.detail("host %s has %d masters with %s", hostOf(masters[0]), len(masters), phrase.Bytes(memory))
	}
}
