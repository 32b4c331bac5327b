package placement

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/testbed"
)

func TestMain(m *testing.M) { testbed.RunSeeded(m) }

// parseNode reads "a1" as node a1 on host a. "a1/x" is in zone x, "a1?" is
// unsynced, and "a1!" must not be promoted.
func parseNode(word string) Node {
	name, zone, _ := strings.Cut(strings.TrimRight(word, "?!"), "/")
	return Node{
		Name: name, Host: name[:1], Zone: zone,
		Unsynced: strings.HasSuffix(word, "?"), NoFailover: strings.HasSuffix(word, "!"),
	}
}

func parseNodes(text string) []Node {
	var nodes []Node
	for word := range strings.FieldsSeq(text) {
		nodes = append(nodes, parseNode(word))
	}
	return nodes
}

// parseShards reads "a1 b2, b1 a2" as two shards with masters a1 and b1.
func parseShards(text string) []Shard {
	var shards []Shard
	for shard := range strings.SplitSeq(text, ",") {
		nodes := parseNodes(shard)
		shards = append(shards, Shard{nodes[0], nodes[1:]})
	}
	return shards
}

func formatShards(shards []Shard) string {
	var parts []string
	for _, s := range shards {
		parts = append(parts, strings.Join(names(s.nodes()), " "))
	}
	return strings.Join(parts, ", ")
}

func names(nodes []Node) []string {
	var names []string
	for _, n := range nodes {
		names = append(names, n.Name)
	}
	return names
}

// drawNodes puts nodes on hosts, of which some are in zones.
func drawNodes(t *rapid.T, maxNodes, maxHosts int) []Node {
	zones := rapid.SliceOfN(rapid.SampledFrom([]string{"", "x", "y", "z"}), 1, maxHosts).Draw(t, "zones")
	nodes := make([]Node, maxNodes-rapid.IntRange(0, maxNodes-1).Draw(t, "missing"))
	for i := range nodes {
		h := rapid.IntRange(0, len(zones)-1).Draw(t, "host")
		nodes[i] = Node{Name: fmt.Sprintf("%c%d", 'a'+h, i), Host: string(rune('a' + h)), Zone: zones[h]}
	}
	return nodes
}

// score measures the goals straight from their definitions, sharing no code
// with the planner. Less is better, and earlier places come first.
type score [8]int

const (
	unevenShards = iota
	sharedHosts
	sharedZones
	hostExcess
	zoneExcess
	unevenZones
	unevenHosts
	unevenRoutes
)

func (s score) compare(t score, goals int) int { return slices.Compare(s[:goals], t[:goals]) }

func sameHost(a, b Node) bool { return a.Host == b.Host }
func sameZone(a, b Node) bool { return sameHost(a, b) || a.Zone != "" && a.Zone == b.Zone }

func scoreOf(shards []Shard) score {
	var s score
	for i, shard := range shards {
		nodes := shard.nodes()
		s[unevenShards] += len(nodes) * len(nodes)
		for j, n := range nodes {
			s[sharedHosts] += countAlike(nodes[:j], n, sameHost)
			s[sharedZones] += countAlike(nodes[:j], n, sameZone)
		}
		onHost, inZone := 0, 0
		for _, other := range shards[:i+1] {
			onHost += list.OneIf(sameHost(other.Master, shard.Master))
			inZone += list.OneIf(sameZone(other.Master, shard.Master))
		}
		s[hostExcess] += list.OneIf(2*onHost >= len(shards))
		s[zoneExcess] += list.OneIf(2*inZone >= len(shards))
		s[unevenZones] += inZone
		s[unevenHosts] += onHost
		for _, other := range shards {
			for _, n := range shard.Replicas {
				s[unevenRoutes] += list.OneIf(sameHost(other.Master, shard.Master)) * countAlike(other.Replicas, n, sameHost)
			}
		}
	}
	return s
}

func countAlike(nodes []Node, n Node, alike func(a, b Node) bool) int {
	count := 0
	for _, other := range nodes {
		count += list.OneIf(alike(n, other))
	}
	return count
}

// thousandNodes fills hosts in turn, and zones with hosts in turn.
func thousandNodes(hosts, zones int) []Node {
	nodes := make([]Node, 1000)
	for i := range nodes {
		h := i * hosts / len(nodes)
		nodes[i] = Node{Name: fmt.Sprint("n", i), Host: fmt.Sprint("h", h)}
		if zones > 0 {
			nodes[i].Zone = fmt.Sprint("z", h%zones)
		}
	}
	return nodes
}

func benchmarkLayouts(b *testing.B, run func(b *testing.B, nodes []Node, replicas int)) {
	b.Helper()
	for _, c := range []struct{ hosts, zones, replicas int }{
		{1, 0, 1}, {9, 3, 1}, {30, 3, 2}, {100, 0, 1}, {250, 3, 1}, {1000, 0, 1}, {1000, 3, 2},
	} {
		b.Run(fmt.Sprintf("hosts=%d/zones=%d/replicas=%d", c.hosts, c.zones, c.replicas), func(b *testing.B) {
			b.ReportAllocs()
			run(b, thousandNodes(c.hosts, c.zones), c.replicas)
		})
	}
}
