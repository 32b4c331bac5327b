package placement

// failureDomains numbers hosts and zones in order of first appearance.
type failureDomains struct {
	hostOf []int // by node
	hosts  []host
	zones  []string // "" is a host of unknown zone, counted as a zone of its own
}

type host struct {
	name  string
	zone  int
	nodes []int
}

func domainsOf(nodes []Node) failureDomains {
	type place struct{ host, zone string }
	var (
		d         = failureDomains{hostOf: make([]int, len(nodes))}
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
				zoneIndex[n.Zone] = len(d.zones)
				d.zones = append(d.zones, n.Zone)
			}
			h = len(d.hosts)
			hostIndex[place{n.Host, n.Zone}] = h
			d.hosts = append(d.hosts, host{name: n.Host, zone: zoneIndex[n.Zone]})
		}
		d.hostOf[i] = h
		d.hosts[h].nodes = append(d.hosts[h].nodes, i)
	}
	return d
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

func (d failureDomains) zoneOf(node int) int { return d.hosts[d.hostOf[node]].zone }

// colocation counts three things in a shard: all pairs of nodes, the pairs that share a host,
// and the pairs that share a zone. Summed over all shards, the first is lowest when the shards
// are equal in size.
func (d failureDomains) colocation(shard []int) cost {
	var c cost
	for i, a := range shard {
		for _, b := range shard[:i] {
			c = c.plus(cost{1, oneIf(d.hostOf[a] == d.hostOf[b]), oneIf(d.zoneOf(a) == d.zoneOf(b))})
		}
	}
	return c
}
