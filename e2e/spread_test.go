package e2e

import (
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

type spreadWork struct{ Failovers, Resyncs int }

// formOn makes a cluster of nodes on the loopback hosts with the given last digits.
func formOn(t *testing.T, masters, replicas string) *testbed.Cluster {
	t.Helper()
	start := func(hosts string) (servers []*testbed.Server) {
		for _, digit := range hosts {
			servers = append(servers, testbed.Start(t, testbed.Spec{Host: "127.0.0." + string(digit)}))
		}
		return servers
	}
	return testbed.Form(t, start(masters), nil, start(replicas))
}

func expectSpread(t *testing.T, c *testbed.Cluster, want spreadWork, flags ...string) {
	t.Helper()
	args := append([]string{"spread", c.Addr(), "--json"}, flags...)
	if got := decode[ignored, spreadWork](rcm(t, args...).ok()).Result; got != want {
		t.Fatalf("spread made %+v, want %+v", got, want)
	}
	expectSettled(t, c.Nodes()...)
	if got := decode[ignored, spreadWork](rcm(t, args...).ok()).Result; got != (spreadWork{}) {
		t.Fatalf("a second run made %+v", got)
	}
}

func TestSpreadPrefersFailovers(t *testing.T) {
	t.Parallel()
	c := formOn(t, "223", "345")
	rcm(t, "spread", c.Addr(), "--dry-run").ok().says("1 failover", c.Replicas[1].Addr())
	expectReplicaOf(t, c.Replicas[1], c.Masters[1])
	expectSpread(t, c, spreadWork{Failovers: 1})
	expectReplicaOf(t, c.Masters[1], c.Replicas[1])

	// The hosts are even, but two of them turn out to be one zone.
	expectSpread(t, c, spreadWork{Failovers: 1}, "--zone", "127.0.0.3=a,127.0.0.4=a")
	expectReplicaOf(t, c.Masters[2], c.Replicas[2])
}

func TestSpreadKeepsEveryShardReplicated(t *testing.T) {
	t.Parallel()
	c := formOn(t, "234", "235")
	c.Load(300, 10)
	want := c.Contents()
	rcm(t, "spread", c.Addr()).ok().says("Nothing to do", "add a spare", "share a host")

	c.Spare = []*testbed.Server{testbed.Start(t, testbed.Spec{Host: "127.0.0.6"})}
	rcm(t, "add-node", c.Spare[0].Addr(), c.Addr(), "--replica", "--master-id", c.Masters[2].Addr()).ok()
	expectSpread(t, c, spreadWork{Resyncs: 3})
	for _, server := range c.Nodes() {
		view := server.View()
		if master := view.Member(view.Own().MasterID); master != nil && master.Address.Host == server.Address.Host {
			t.Errorf("%s is on its master's host", server)
		}
	}
	want.Expect(t, c.Contents())

	c.Masters[2].Kill()
	rcm(t, "spread", c.Addr()).exits(1).says("unreachable-owner")
}
