package e2e

import (
	"strconv"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

func TestNodesThatAnnounceAnotherIPToClients(t *testing.T) {
	t.Parallel()
	testbed.Needs(t, "cluster-announce-client-ipv4", testbed.Version(t).Valkey)
	const balancer = "127.0.0.9" // nothing listens there, and rcm has a way round
	var servers []*testbed.Server
	var flags []string
	for i, host := range "23423423" {
		spec := testbed.Spec{Unannounced: i%2 == 0, Config: []string{"cluster-announce-client-ipv4 " + balancer, "cluster-node-timeout 3000"}}
		server := startOn(t, spec, string(host))[0]
		servers, flags = append(servers, server), append(flags, "--address-map", balancer+":"+strconv.Itoa(server.Address.Port)+"="+server.Addr())
	}
	rcm(t, append(createArgs(servers[:6], "--replicas", "1", "--yes"), flags...)...).ok().omits("share a host", "losing one host")
	rcm(t, append([]string{"check", servers[0].Addr(), "--strict"}, flags...)...).ok()
	rcm(t, applyArgs(servers, 1, append(flags, "--yes")...)...).ok().omits("share a host")
	expectApplied(t, servers, 1, false)
	for _, server := range servers {
		if host := server.Field("master_host"); host == server.Address.Host || host == balancer {
			t.Errorf("%s replicates from %s", server, host)
		}
	}
}

func TestRestartFollowsPodsToTheirNewIPs(t *testing.T) {
	t.Parallel()
	p := newPods(t, 1, testbed.Spec{Config: []string{"cluster-node-timeout 15000"}})
	want, s := p.Contents(), newSupervisor(t, p.Cluster)
	s.serve(s.command(), func(server *testbed.Server) int {
		p.stop(server)
		p.startOnNewHosts(server)
		s.restarted = append(s.restarted, server)
		return 0
	}).ok()
	s.expectAsBefore(p.Members()...)
	want.Expect(t, p.Contents())
}
