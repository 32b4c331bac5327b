package placement

// geography numbers hosts and zones in order of first appearance.
type geography struct {
	hostOf []int // by node
	hosts  []host
	zones  []string // empty for a host that stands in for an unknown zone
}

type host struct {
	name  string
	zone  int
	nodes []int
}

func survey(nodes []Node) geography {
	type place struct{ host, zone string }
	var (
		g         = geography{hostOf: make([]int, len(nodes))}
		inherited = agreedZones(nodes)
		hostIndex = map[place]int{}
		zoneIndex = map[string]int{}
	)
	for i, n := range nodes {
		if n.Zone == "" {
			n.Zone = inherited[n.Host]
		}
		h, known := hostIndex[place{n.Host, n.Zone}]
		if !known {
			if _, known := zoneIndex[n.Zone]; !known || n.Zone == "" {
				zoneIndex[n.Zone] = len(g.zones)
				g.zones = append(g.zones, n.Zone)
			}
			h = len(g.hosts)
			hostIndex[place{n.Host, n.Zone}] = h
			g.hosts = append(g.hosts, host{name: n.Host, zone: zoneIndex[n.Zone]})
		}
		g.hostOf[i] = h
		g.hosts[h].nodes = append(g.hosts[h].nodes, i)
	}
	return g
}

// agreedZones maps each host to its zone, or to "" where its nodes disagree.
func agreedZones(nodes []Node) map[string]string {
	zones := map[string]string{}
	for _, n := range nodes {
		if n.Zone == "" {
			continue
		}
		if zone, seen := zones[n.Host]; seen && zone != n.Zone {
			n.Zone = ""
		}
		zones[n.Host] = n.Zone
	}
	return zones
}

func (g geography) zoneOf(node int) int { return g.hosts[g.hostOf[node]].zone }

// crowding counts the pairs of a shard's nodes, then those that share a host,
// then those that share a zone. Summed over shards, the first is least when
// their sizes are even.
func (g geography) crowding(shard []int) cost {
	var c cost
	for i, a := range shard {
		for _, b := range shard[:i] {
			c = c.plus(cost{1, oneIf(g.hostOf[a] == g.hostOf[b]), oneIf(g.zoneOf(a) == g.zoneOf(b))})
		}
	}
	return c
}
