package health

import (
	"fmt"

	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// StrayKeys is the finding that a master holds keys in slots that it does not own.
const StrayKeys Code = "stray-keys"

const straysReappear = "the repair gives them to the slots' owners, even those that clients have deleted; with --rescue-strays it puts them in a file"

// Strays reports the keys that masters hold in slots that they neither own nor
// import, given each master's key counts.
func Strays(c discover.Cluster, counts map[cluster.NodeID]map[cluster.Slot]int64) []Finding {
	var findings []Finding
	for _, master := range c.LiveMasters() {
		var slots []cluster.Slot
		var keys int64
		for slot, count := range counts[master.ID] {
			if count > 0 && !master.Slots.Has(slot) && master.View.Importing[slot] == "" {
				slots, keys = append(slots, slot), keys+count
			}
		}
		if keys > 0 {
			set := cluster.SlotsOf(slots...)
			findings = append(findings, Finding{
				Code: StrayKeys, Severity: Error, Nodes: []*cluster.Node{master}, Slots: set, Details: []string{straysReappear},
				Message: fmt.Sprintf("%s holds %s in %s that it does not own", master, phrase.Count(keys, "key"), phrase.Slots(set)),
				mend:    checker{c}.fix("--search-multiple-owners"),
			})
		}
	}
	return findings
}

// HiddenStrays reports stray keys whose slots are not known, given their number on
// each master.
func HiddenStrays(c discover.Cluster, keys map[cluster.NodeID]int64) []Finding {
	var findings []Finding
	for _, master := range c.Filter(func(n *cluster.Node) bool { return keys[n.ID] > 0 }) {
		findings = append(findings, Finding{
			Code: StrayKeys, Severity: Error, Nodes: []*cluster.Node{master}, mend: checker{c}.fix("--search-multiple-owners"),
			Details: []string{straysReappear},
			Message: fmt.Sprintf("%s holds %s in slots that it does not own", master, phrase.Count(keys[master.ID], "key")),
		})
	}
	return findings
}

// EvidentStrays reports the keys in shards that own no slot. All of those are
// strays, so no count by slot is needed.
func EvidentStrays(c discover.Cluster) []Finding {
	keys := map[cluster.NodeID]int64{}
	for _, master := range c.Filter(func(n *cluster.Node) bool { return n.IsMaster() && n.Slots.IsZero() }) {
		switch {
		case isDown(master) && !discover.HasLink(&master.Member):
			for _, replica := range c.Replicas(master.ID) {
				keys[replica.ID] = replica.Info.Keys()
			}
		case master.Reachable() && master.View.Open().IsZero():
			keys[master.ID] = master.Info.Keys()
		}
	}
	return HiddenStrays(c, keys)
}
