package cli

import (
	"context"
	"net"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// zoneFlag is --zone. It is checked as it is parsed, and matched to nodes later.
type zoneFlag []zoneEntry

type zoneEntry struct {
	where cluster.Address // with port 0 for a whole host
	zone  string
}

func (f *zoneFlag) register(flags *pflag.FlagSet) {
	flags.Var(f, "zone", "put a host or node in a zone: `HOST_OR_ADDR=ZONE`")
}

func (f *zoneFlag) String() string { return "" }
func (f *zoneFlag) Type() string   { return "zone" }

func (f *zoneFlag) Set(text string) error {
	for item := range strings.SplitSeq(text, ",") {
		name, zone, _ := strings.Cut(item, "=")
		where, ok := parseAddressOrHost(name)
		if !ok || zone == "" {
			return usagef("write HOST=ZONE or HOST:PORT=ZONE")
		}
		*f = append(*f, zoneEntry{where, zone})
	}
	return nil
}

// resolve gives zones to nodes. An entry for a node overrides one for its host,
// and an entry that matches no node is a mistake.
func (f *zoneFlag) resolve(ctx context.Context, nodes []*cluster.Node) (placement.Zones, error) {
	zones := placement.Zones{}
	hostsFirst := slices.SortedStableFunc(slices.Values(*f), func(a, b zoneEntry) int { return a.where.Port - b.where.Port })
	for _, entry := range hostsFirst {
		matches := entry.find(ctx, nodes)
		if matches == nil {
			return nil, usagef("--zone: no node is at %s", strings.TrimSuffix(entry.where.String(), ":0"))
		}
		for _, id := range matches {
			zones[id] = entry.zone
		}
	}
	return zones, nil
}

// find looks a name up only if no node announces it.
func (e zoneEntry) find(ctx context.Context, nodes []*cluster.Node) []cluster.NodeID {
	if matches := e.match(nodes, e.where.Host); matches != nil {
		return matches
	}
	ctx, cancel := context.WithTimeout(ctx, cluster.DefaultTimeout)
	defer cancel()
	ips, _ := net.DefaultResolver.LookupHost(ctx, e.where.Host) // an unknown name matches nothing
	return e.match(nodes, ips...)
}

func (e zoneEntry) match(nodes []*cluster.Node, hosts ...string) []cluster.NodeID {
	var ids []cluster.NodeID
	for _, node := range nodes {
		if (e.where.Port == 0 || e.where.Port == node.Address.Port) && slices.ContainsFunc(hosts, func(host string) bool {
			return strings.EqualFold(host, node.Hostname) || node.Address.Compare(cluster.Address{Host: host, Port: node.Address.Port}) == 0
		}) {
			ids = append(ids, node.ID)
		}
	}
	return ids
}
