package cli

import (
	"context"
	"net"
	"slices"
	"strings"
	"sync"

	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// zoneFlag is --zone. It is checked as it is parsed, and matched to nodes later.
type zoneFlag []zoneEntry

type zoneEntry struct {
	where cluster.Address // with port 0 for a whole host
	zone  string
	// unmatched is set for an entry from a profile, and is told if no node is there.
	unmatched func()
}

func (f *zoneFlag) register(flags *pflag.FlagSet) {
	flags.Var(f, "zone", "put a host or node in a zone: `HOST_OR_ADDR=ZONE`")
}

func (f *zoneFlag) String() string { return "" }
func (f *zoneFlag) Type() string   { return "zone" }

func (f *zoneFlag) Set(text string) error {
	for item := range strings.SplitSeq(text, ",") {
		name, zone, _ := strings.Cut(item, "=")
		if err := f.add(name, zone); err != nil {
			return err
		}
	}
	return nil
}

func (f *zoneFlag) add(name, zone string) error {
	where, ok := parseAddressOrHost(name)
	if zone = strings.TrimSpace(zone); !ok || zone == "" || strings.Contains(zone, "=") {
		return usagef("write HOST=ZONE or HOST:PORT=ZONE, with commas between entries")
	}
	if slices.ContainsFunc(*f, func(e zoneEntry) bool { return e.where == where && e.zone != zone }) {
		return usagef("%s is put in two zones", addressOrHost(where))
	}
	*f = append(*f, zoneEntry{where: where, zone: zone})
	return nil
}

// inherit adds the zones of a profile.
func (f *zoneFlag) inherit(saved savedProfile, warn func(string, ...any)) {
	for _, entry := range saved.zones {
		entry.unmatched = sync.OnceFunc(func() {
			warn("@%s puts %s in the zone %s, but no node is there, and some nodes have no zone", saved.Name, addressOrHost(entry.where), entry.zone)
		})
		*f = append(*f, entry)
	}
}

// resolve gives zones to nodes. A flag overrides a profile, and within each an entry for a
// node overrides one for its host. A flag that matches no node is a mistake. A profile
// outlasts its nodes, so there that matters only if the entry may be meant for another.
func (f *zoneFlag) resolve(ctx context.Context, nodes []*cluster.Node) (placement.Zones, error) {
	entries := slices.SortedStableFunc(slices.Values(*f), func(a, b zoneEntry) int { return a.rank() - b.rank() })
	zones := placement.Zones{}
	var stale []zoneEntry
	for i, matches := range cluster.AskAll(entries, func(e zoneEntry) []cluster.NodeID { return e.find(ctx, nodes) }) {
		switch entry := entries[i]; {
		case matches != nil:
			for _, id := range matches {
				zones[id] = entry.zone
			}
		case entry.unmatched != nil:
			stale = append(stale, entry)
		default:
			return nil, usagef("--zone: no node is at %s", addressOrHost(entry.where))
		}
	}
	if slices.ContainsFunc(nodes, func(n *cluster.Node) bool { return zones[n.ID] == "" }) {
		for _, entry := range stale {
			entry.unmatched()
		}
	}
	return zones, nil
}

// rank is higher for an entry that overrides another.
func (e zoneEntry) rank() int {
	rank := min(e.where.Port, 1)
	if e.unmatched == nil {
		rank += 2
	}
	return rank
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
