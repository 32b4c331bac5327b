package health

import (
	"fmt"
	"maps"
	"slices"

	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// The findings about where nodes run.
const (
	SingleHost     Code = "single-host"
	ShardOnOneHost Code = "shard-on-one-host"
	ShardInOneZone Code = "shard-in-one-zone"
	HostMajority   Code = "host-majority"
	ZoneMajority   Code = "zone-majority"
	CrowdedHost    Code = "crowded-host"
)

func (a audit) placementRisks() []Finding {
	// If all nodes share one host, the other placement findings would only repeat that.
	if entry := a.zones.Node(a.Entry); !slices.ContainsFunc(a.Reachable(), func(n *cluster.Node) bool {
		return n.Address.Host != entry.Host || a.zones.Node(n).Zone != entry.Zone
	}) && !OnlyEntryAnswers(a.Snapshot) {
		return []Finding{{
			Code: SingleHost, Severity: Warning, Nodes: a.Reachable(),
			Message: fmt.Sprintf("every live node is on %s; losing that host loses the cluster", entry.Host),
			mend:    advice.Textf("add nodes on two more hosts, then: %s", a.command("spread")),
		}}
	}
	shards := a.zones.Shards(a.Snapshot)
	risks := placement.Risks(shards)
	onOneHost, inOneZone := placement.Confined(shards)
	host := func(n placement.Node) string { return n.Host }
	zone := func(n placement.Node) string { return n.Zone }
	return slices.Concat(
		a.confined(ShardOnOneHost, "host", onOneHost, host),
		a.confined(ShardInOneZone, "zone", inOneZone, zone),
		a.majorities(HostMajority, "host", shards, risks, placement.HostMajority, host),
		a.majorities(ZoneMajority, "zone", shards, risks, placement.ZoneMajority, zone),
		a.crowdedHosts(),
	)
}

func (a audit) confined(code Code, place string, masters []placement.Node, placeOf func(placement.Node) string) []Finding {
	finding := Finding{
		Code: code, Severity: Warning, mend: a.command("spread"),
		Message: "losing one " + place + " would take every copy of %s",
	}
	for _, master := range masters {
		node := a.Node(master.ID())
		finding.add(node, "%s and its replicas share %s %s", node, place, placeOf(master))
		finding.Slots = finding.Slots.Union(node.Slots)
	}
	return finding.ifAny("shard")
}

func (a audit) majorities(code Code, place string, shards []placement.Shard, risks []placement.Risk, kind placement.RiskKind, placeOf func(placement.Node) string) []Finding {
	risks = slices.DeleteFunc(slices.Clone(risks), func(r placement.Risk) bool { return r.Kind != kind })
	if len(risks) == 0 {
		return nil
	}
	finding := Finding{
		Code: code, Severity: Warning,
		Message: "losing one " + place + " would leave no majority of masters, so nothing would fail over",
		mend:    advice.Textf("with three masters and three %ss or more: %s", place, a.command("spread")),
	}
	for _, risk := range risks {
		finding.Details = append(finding.Details, fmt.Sprintf("%s %s has %d of %s", place, risk.Place, risk.Shards, phrase.Count(len(shards), "master")))
	}
	for _, shard := range shards {
		if slices.ContainsFunc(risks, func(r placement.Risk) bool { return r.Place == placeOf(shard.Master) }) {
			finding.Nodes = append(finding.Nodes, a.Node(shard.Master.ID()))
		}
	}
	return []Finding{finding}
}

func (a audit) crowdedHosts() []Finding {
	const maxMasters = 3
	byHost := map[string][]*cluster.Node{}
	for _, shard := range a.shards {
		if len(shard.replicas) > 0 {
			byHost[shard.master.Address.Host] = append(byHost[shard.master.Address.Host], shard.master)
		}
	}
	finding := Finding{
		Code: CrowdedHost, Severity: Warning, mend: advice.Textf("add hosts if all are this full, then: %s", a.command("spread")),
		Message: "%s share their host with many others; after an outage there, all would fork and resync at once",
	}
	for _, host := range slices.Sorted(maps.Keys(byHost)) {
		if masters := byHost[host]; len(masters) > maxMasters {
			var memory int64
			for _, master := range masters {
				memory += nodestate.DataBytes(master.Info)
			}
			finding.Nodes = append(finding.Nodes, masters...)
			finding.Details = append(finding.Details, fmt.Sprintf("host %s has %d masters with %s", host, len(masters), phrase.Bytes(memory)))
		}
	}
	return finding.ifAny("master")
}
