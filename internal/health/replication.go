package health

import (
	"fmt"
	"math/bits"
	"slices"
	"strconv"
	"time"

	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// The findings about replication.
const (
	NoReplica       Code = "no-replica"
	NoFailover      Code = "no-failover"
	NoMasterAuth    Code = "no-masterauth"
	ReplicaLinkDown Code = "replica-link-down"
	ReplicaSyncing  Code = "replica-syncing"
	ReplicaLag      Code = "replica-lag"
	SmallBacklog    Code = "small-backlog"
	RepeatedResyncs Code = "repeated-resyncs"
	SplitBrain      Code = "split-brain"
)

func (a audit) mastersWithoutReplica() []Finding {
	finding := Finding{Code: NoReplica, Severity: Warning, mend: advice.AddNode("NEW", a.Entry.Address, "--replica").Text()}
	for _, shard := range a.shards {
		if !shard.master.Slots.IsZero() && len(shard.replicas) == 0 {
			finding.Nodes = append(finding.Nodes, shard.master)
		}
	}
	if slices.ContainsFunc(a.shards, func(s shard) bool { return len(s.replicas) > 1 }) {
		finding.mend = a.command("spread")
	}
	finding.Message = "no live replica can take over from %s, whose slots a crash would put out of service"
	finding.Details = []string{phrase.List(finding.Nodes)}
	return finding.ifAny("master")
}

// shardsWithoutFailover leaves out a shard in which no replica is barred from elections. If
// those have no link, [BrokenLinks] reports that.
func (a audit) shardsWithoutFailover() []Finding {
	finding := Finding{
		Code: NoFailover, Severity: Warning,
		Message: "no replica can be elected in place of %s, whose slots a crash would put out of service",
		mend:    advice.Textf("set cluster-replica-no-failover to no on a replica of each, and in its file"),
	}
	isBarred := func(n *cluster.Node) bool { return n.Flags.Has(cluster.FlagNoFailover) }
	canBeElected := func(n *cluster.Node) bool {
		link, _ := nodestate.LinkOf(a.Snapshot, n)
		return !isBarred(n) && (link == nodestate.LinkUp || link == nodestate.LinkUnknown)
	}
	for _, shard := range a.shards {
		if i := slices.IndexFunc(shard.replicas, isBarred); i >= 0 && !shard.master.Slots.IsZero() && !slices.ContainsFunc(shard.replicas, canBeElected) {
			finding.add(shard.master, "%s, a replica of %s, has cluster-replica-no-failover", shard.replicas[i], shard.master)
		}
	}
	return finding.ifAny("master")
}

func (a audit) missingMasterAuth() []Finding {
	nodes := a.Filter(func(n *cluster.Node) bool { return a.facts[n.ID].NeedsPassword && a.facts[n.ID].LacksMasterAuth })
	return Finding{
		Code: NoMasterAuth, Severity: Warning, Nodes: nodes, Details: []string{a.name(nodes)},
		Message: "a password but no masterauth is set on %s, which cannot replicate, now or after a failover",
		mend:    advice.Textf("set masterauth, and masteruser if there is one, on every node and in its file"),
	}.ifAny("node")
}

// BrokenLinks reports the replicas that have no link, or are syncing. It leaves out
// those of a dead master, which has its own finding.
func BrokenLinks(s *cluster.Snapshot) []Finding {
	down := Finding{
		Code: ReplicaLinkDown, Severity: Warning,
		Message: "the link to the master is down on %s; a failover would lose writes, or not happen",
		mend:    advice.Textf("read the replica's log; the usual causes are masterauth, TLS and firewalls"),
	}
	syncing := Finding{
		Code: ReplicaSyncing, Severity: Warning,
		Message: "a full sync is under way on %s, which cannot take over until it ends",
		mend:    advice.Textf("wait; if it keeps starting again, raise repl-timeout and client-output-buffer-limit"),
	}
	for _, replica := range s.Filter((*cluster.Node).IsReplica) {
		master := s.Node(replica.MasterID)
		switch link, _ := nodestate.LinkOf(s, replica); {
		case link == nodestate.LinkSyncing:
			syncing.add(replica, "%s is copying %s", replica, NameOf(s, replica.MasterID))
		case link == nodestate.LinkDown && (master == nil || master.Reachable()):
			since := "has never been linked to"
			if seconds := replica.Info.Int("master_link_down_since_seconds"); seconds >= 0 && seconds <= replica.Info.Int("uptime_in_seconds") {
				since = fmt.Sprintf("has for %v had no link to", time.Duration(seconds)*time.Second)
			}
			down.add(replica, "%s %s %s", replica, since, NameOf(s, replica.MasterID))
		}
	}
	return slices.Concat(down.ifAny("replica"), syncing.ifAny("replica"))
}

func (a audit) laggingReplicas() []Finding {
	const minLag = 1 << 20
	finding := Finding{
		Code: ReplicaLag, Severity: Warning,
		Message: "replication lags on %s; a failover would lose the difference",
		mend:    advice.Textf("look for slow commands or a pause on the replica, and at the network between them"),
	}
	for _, shard := range a.shards {
		// The two offsets are not read at one instant, so a second of traffic is allowed for.
		allowed := max(minLag, bytesPerSecond(shard.master.Info["instantaneous_input_kbps"]))
		for _, replica := range shard.replicas {
			if _, lag := nodestate.LinkOf(a.Snapshot, replica); lag > allowed {
				finding.add(replica, "%s is %s behind %s", replica, phrase.Bytes(lag), shard.master)
			}
		}
	}
	return finding.ifAny("replica")
}

func bytesPerSecond(kbps string) int64 {
	rate, _ := strconv.ParseFloat(kbps, 64)
	return int64(rate * 1024)
}

// recentWriteRate estimates the rate of the replication stream from the instantaneous
// rates in INFO. A master's input includes reads, and a replica's includes full syncs,
// so it takes the lower of the two.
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

// BusyMasters returns the masters whose backlog may be too small for their writes. Only
// for those is it worth the time to measure [Facts.WriteRate].
func BusyMasters(s *cluster.Snapshot) (masters []*cluster.Node) {
	for _, shard := range liveShards(s) {
		if outrunsBacklog(shard.master, shard.recentWriteRate()) {
			masters = append(masters, shard.master)
		}
	}
	return masters
}

func (a audit) smallBacklogs() []Finding {
	const advisedSeconds = 60
	finding := Finding{
		Code: SmallBacklog, Severity: Warning,
		Message: "the backlog is too small for the write rate on %s; a short break in a link would cost a full sync",
	}
	var highest int64
	for _, shard := range a.shards {
		if rate, size := a.facts[shard.master.ID].WriteRate, shard.master.Info.Int("repl_backlog_size"); outrunsBacklog(shard.master, rate) {
			finding.add(shard.master, "%s: %s lasts %.1f s at %s/s", shard.master, phrase.Bytes(size), float64(size)/float64(rate), phrase.Bytes(rate))
			highest = max(highest, rate)
		}
	}
	mebibytes := 1 << bits.Len64(uint64(highest*advisedSeconds>>20))
	finding.mend = a.command("config set", fmt.Sprintf("repl-backlog-size=%dmb", mebibytes))
	return finding.ifAny("master")
}

// repeatedResyncs tolerates two full syncs per replica, plus one per day of the master's uptime.
// The master's counter also holds the syncs of backups and of former replicas, which do not recur.
func (a audit) repeatedResyncs() []Finding {
	finding := Finding{
		Code: RepeatedResyncs, Severity: Warning,
		Message: "full syncs keep recurring on %s; each forks the master and leaves a replica unable to take over",
		mend:    advice.Textf("raise repl-backlog-size and client-output-buffer-limit; CONFIG RESETSTAT clears the count"),
	}
	for _, shard := range a.shards {
		info, replicas := shard.master.Info, int64(len(a.Replicas(shard.master.ID)))
		syncs := info.Int("sync_full") - a.facts[shard.master.ID].Calls["sync"]
		if syncs > max(replicas, 1)*(2+info.Int("uptime_in_days"))+a.formerReplicas(shard.master) {
			finding.add(shard.master, "%s has served %s to %s in %v", shard.master, phrase.Count(syncs, "full sync"),
				phrase.Count(replicas, "replica"), time.Duration(info.Int("uptime_in_seconds"))*time.Second)
		}
	}
	return finding.ifAny("master")
}

// formerReplicas returns how many replicas a master may have had and lost: the nodes that
// it was told to forget, and those that were pointed at a second master.
func (a audit) formerReplicas(master *cluster.Node) int64 {
	calls := a.facts[master.ID].Calls
	if calls["cluster"] > 0 { // before Redis 7, subcommands are counted together
		const guess = 4
		return guess
	}
	moved := a.Filter(func(n *cluster.Node) bool {
		return n.MasterID != master.ID && a.facts[n.ID].Calls["cluster|replicate"] > 1
	})
	return calls["cluster|forget"] + int64(len(moved))
}

// splitBrain reports the masters that could go on taking writes on one side of a
// partition while a replica is promoted on the other.
func (a audit) splitBrain() []Finding {
	var exposed []*cluster.Node
	var longest time.Duration
	unguarded := 0
	for _, shard := range a.shards {
		settings := a.facts[shard.master.ID].Settings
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
	if exposed == nil {
		return nil
	}
	finding := Finding{
		Code: SplitBrain, Severity: Note, Nodes: exposed,
		Message: fmt.Sprintf("a cut-off master would take writes for about %v, and lose them in the failover", longest),
		mend:    advice.Textf("min-replicas-to-write is set; a lower min-replicas-max-lag shortens this"),
	}
	if unguarded > 0 {
		finding.mend = advice.Textf("min-replicas-to-write, off on %s, can shorten this, but refuses writes while replicas are down", phrase.Count(unguarded, "master"))
	}
	return []Finding{finding}
}
