package testbed

import (
	"context"
	"fmt"
	"maps"
	"math"
	"slices"
	"testing"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Layout describes a cluster.
type Layout struct {
	Spec              // of every node
	Masters  int      // with even ranges of slots, in order
	Replicas int      // for each master with slots
	Empty    int      // masters that have joined and own no slot
	Spare    int      // nodes that have not joined
	Hosts    []string // dealt out in turn: to masters, empty ones, replicas and spares
}

// Cluster is a running cluster. Its lists keep the roles that nodes began with.
type Cluster struct {
	Masters  []*Server
	Empty    []*Server
	Replicas []*Server // the one at i replicates Masters[i%len(Masters)]
	Spare    []*Server

	t testing.TB
}

// NewCluster starts a cluster and waits until it has settled.
func NewCluster(t testing.TB, layout Layout) *Cluster {
	t.Helper()
	started := 0
	start := func(count int) []*Server {
		servers := make([]*Server, count)
		for i := range servers {
			spec := layout.Spec
			if len(layout.Hosts) > 0 {
				spec.Host = layout.Hosts[started%len(layout.Hosts)]
			}
			servers[i] = Start(t, spec)
			started++
		}
		return servers
	}
	c := Form(t, start(layout.Masters), start(layout.Empty), start(layout.Masters*layout.Replicas))
	c.Spare = start(layout.Spare)
	return c
}

// Form makes a cluster of running servers, and waits until it has settled.
func Form(t testing.TB, masters, empty, replicas []*Server) *Cluster {
	t.Helper()
	c := &Cluster{Masters: masters, Empty: empty, Replicas: replicas, t: t}
	boundary := func(i int) int { return int(math.Round(float64(i*cluster.SlotCount) / float64(len(masters)))) }
	for i, master := range masters {
		Must(t, master.ClusterAddSlotsRange(t.Context(), boundary(i), boundary(i+1)-1).Err())
	}
	members := slices.Concat(masters, empty, replicas)
	for i, member := range members {
		member.Must("CLUSTER", "SET-CONFIG-EPOCH", i+1)
	}
	for i, member := range members {
		member.Meet(members[:i]...)
	}
	for i, replica := range replicas {
		Eventually(t, func() error { return replica.ClusterReplicate(t.Context(), string(masters[i%len(masters)].ID)).Err() })
		replica.Meet(members...)
	}
	Settle(t, members...)
	return c
}

// Adopt returns the cluster that something else has made of the given masters.
func Adopt(t testing.TB, masters ...*Server) *Cluster { return &Cluster{Masters: masters, t: t} }

// Meet introduces the server to others. To those that know it, that is news of
// its role and slots, sooner than gossip would bring it.
func (s *Server) Meet(others ...*Server) {
	s.t.Helper()
	for _, other := range others {
		if other != s {
			s.Must("CLUSTER", "MEET", other.Address.Host, other.Address.Port, other.View().Own().BusPort)
		}
	}
}

// Settle waits until the servers are ok, agree on each other's roles and slots,
// and have their replication links up.
func Settle(t testing.TB, servers ...*Server) {
	t.Helper()
	Eventually(t, func() error {
		var first map[cluster.NodeID]string
		for _, server := range servers {
			if state := server.Field("cluster_state"); state != "ok" {
				return fmt.Errorf("%s has the state %q", server, state)
			}
			if link := server.Field("master_link_status"); link == "down" {
				return fmt.Errorf("%s has no link to its master", server)
			}
			roles := server.roles()
			if first == nil {
				first = roles
			}
			if !maps.Equal(roles, first) || roles[""] != "" || slices.ContainsFunc(servers, func(s *Server) bool { return roles[s.ID] == "" }) {
				return fmt.Errorf("%s sees %v, and %s sees %v", server, roles, servers[0], first)
			}
		}
		return nil
	})
}

func (s *Server) roles() map[cluster.NodeID]string {
	roles := map[cluster.NodeID]string{}
	for _, member := range s.View().Members {
		if member.Flags.Has(cluster.FlagHandshake) {
			member.ID = ""
		}
		roles[member.ID] = fmt.Sprintf("master:%s slots:%s", member.MasterID.Short(), member.Slots)
	}
	return roles
}

// Nodes returns every server, the spare ones too.
func (c *Cluster) Nodes() []*Server { return slices.Concat(c.Masters, c.Empty, c.Replicas, c.Spare) }

// Members returns the servers that the cluster began with.
func (c *Cluster) Members() []*Server { return slices.Concat(c.Masters, c.Empty, c.Replicas) }

// Addr returns the first master's address.
func (c *Cluster) Addr() string { return c.Masters[0].Addr() }

// Owners returns the running servers that are masters with slots at present.
func (c *Cluster) Owners() []*Server {
	return slices.DeleteFunc(c.Nodes(), func(s *Server) bool { return !s.Running() || s.Slots().IsZero() })
}

// Owner returns the running server that claims a slot at present.
func (c *Cluster) Owner(slot cluster.Slot) *Server {
	c.t.Helper()
	for _, owner := range c.Owners() {
		if owner.Slots().Has(slot) {
			return owner
		}
	}
	c.t.Fatalf("no server claims slot %d", slot)
	return nil
}

// Observe returns an rcm client for the cluster, and a first snapshot.
func (c *Cluster) Observe() (*cluster.Client, *cluster.Snapshot) {
	c.t.Helper()
	spec := c.Masters[0].spec
	client := cluster.NewClient(cluster.Options{User: spec.User, Password: spec.Password, TLS: spec.TLS.clientConfig()}, c.Masters[0].Address)
	c.t.Cleanup(client.Close)
	snapshot, err := client.Observe(context.Background())
	Must(c.t, err)
	return client, snapshot
}
