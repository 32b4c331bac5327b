package e2e

import (
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

type createdLayout struct {
	Stage  string
	Shards []struct {
		Master   struct{ Address, Zone string }
		Slots    string
		Replicas []struct{ Address, Zone string }
	}
}

func createArgs(servers []*testbed.Server, flags ...string) []string {
	return slices.Concat([]string{"create"}, testbed.Addrs(servers...), flags)
}

// expectSettled does not wait: a command that has returned leaves nothing to wait for.
func expectSettled(t *testing.T, servers ...*testbed.Server) {
	t.Helper()
	views := make([]*cluster.View, len(servers))
	for i, server := range servers {
		views[i] = server.View()
	}
	for i, server := range servers {
		if state, link := server.Field("cluster_state"), server.Field("master_link_status"); state != "ok" || link == "down" {
			t.Fatalf("%s has the state %q and the link %q", server, state, link)
		}
		for j, peer := range servers {
			if got, want := views[i].Member(peer.ID), views[j].Own(); got == nil || got.MasterID != want.MasterID || !got.Slots.Equal(want.Slots) {
				t.Fatalf("%s sees %s as %+v, but it is %+v", server, peer, got, want)
			}
		}
	}
}

func expectBlank(t *testing.T, servers ...*testbed.Server) {
	t.Helper()
	for _, server := range servers {
		if view := server.View(); len(view.Members) != 1 || !view.Own().Slots.IsZero() || !view.Own().IsMaster() {
			t.Fatalf("%s is not blank:\n%s", server, server.Must("CLUSTER", "NODES"))
		}
	}
}

func expectReplicaOf(t *testing.T, replica, master *testbed.Server) {
	t.Helper()
	if got := replica.View().Own().MasterID; got != master.ID {
		t.Fatalf("%s replicates %q, want %s (%s)", replica, got, master.ID, master)
	}
}

func TestCreateOnOneHost(t *testing.T) {
	t.Parallel()
	servers := testbed.StartSeveral(t, 6, testbed.Spec{Password: "sesame"})
	create := func(flags ...string) *process {
		return command(t, createArgs(servers, append(flags, "--replicas", "1")...)...).env("REDISCLI_AUTH=sesame")
	}

	plan := decode[createdLayout, ignored](create("--dry-run", "--json").run().ok()).Plan
	create().run().exits(1).says("--yes")
	create().input("no\n").run().exits(1).says("declined")
	create().atTerminal().expect("0-5460").answer("Create this cluster?", "n"+keyEnter).wait().exits(1)
	expectBlank(t, servers...)

	create().input("yes\n").run().ok().says("3 masters and 3 replicas", "share a host", "no majority").omits("sesame")
	expectSettled(t, servers...)
	for i, want := range []string{"0-5460", "5461-10922", "10923-16383"} {
		if got := servers[i].Slots().String(); got != want || plan.Shards[i].Slots != want || plan.Shards[i].Replicas[0].Address != servers[i+3].Addr() {
			t.Fatalf("%s owns %s, want %s; the plan was %+v", servers[i], got, want, plan)
		}
		expectReplicaOf(t, servers[i+3], servers[i])
	}
	redisCLI(t, "--cluster", "check", servers[0].Addr()).env("REDISCLI_AUTH=sesame").run().ok()

	// A second run needs no consent, and accepts keys and a failover.
	servers[0].Must("SET", testbed.KeyIn(0, ""), "kept")
	command(t, "failover", servers[0].Addr(), servers[4].Addr()).env("REDISCLI_AUTH=sesame").run().ok()
	for _, server := range servers {
		server.Must("CONFIG", "RESETSTAT")
	}
	create().run().ok().says("nothing was changed")
	expectReplicaOf(t, servers[1], servers[4])
	for _, server := range servers {
		if syncs := server.Field("sync_full"); syncs != "0" {
			t.Errorf("%s served %s full syncs", server, syncs)
		}
	}
	command(t, createArgs(servers, "--yes")...).env("REDISCLI_AUTH=sesame").run().exits(1).says("is not empty", "3 masters where this command would make 6")
}

func TestCreateSeparatesHostsAndZones(t *testing.T) {
	t.Parallel()
	var servers []*testbed.Server
	for host := range 3 {
		servers = append(servers, testbed.StartSeveral(t, 2, testbed.Spec{Host: fmt.Sprint("127.0.0.", host+2)})...)
	}
	zoned := decode[createdLayout, ignored](rcm(t, createArgs(servers, "--replicas", "2", "--dry-run", "--json",
		"--zone", "127.0.0.2=a,127.0.0.3=a", "--zone", "127.0.0.4=b", "--zone", servers[0].Addr()+"=c")...).ok())
	if a, b := zoned.Plan.Shards[0].Master.Zone, zoned.Plan.Shards[1].Master.Zone; a == b || a == "" || b == "" {
		t.Errorf("want the masters in two zones: %+v", zoned.Plan)
	}
	rcm(t, createArgs(servers, "--zone", "127.0.0.9=a")...).exits(2).says("no node is at 127.0.0.9")

	rcm(t, createArgs(servers, "--replicas", "1", "--yes")...).ok().omits("warning")
	expectSettled(t, servers...)
	masters := map[string]bool{}
	for _, server := range servers {
		if view := server.View(); view.Own().IsMaster() {
			masters[server.Address.Host] = true
		} else if view.Member(view.Own().MasterID).Address.Host == server.Address.Host {
			t.Errorf("%s is on its master's host", server)
		}
	}
	if len(masters) != 3 {
		t.Errorf("the masters are on %v, want one on each host", masters)
	}
}

func TestCreateTakesZonesFromTheServers(t *testing.T) {
	t.Parallel()
	testbed.Needs(t, "availability-zone", testbed.Version(t).Valkey)
	servers := testbed.StartSeveral(t, 4, testbed.Spec{})
	for i, zone := range []string{"a", "b", "a", "b"} {
		servers[i].Must("CONFIG", "SET", "availability-zone", zone)
	}
	for _, shard := range decode[createdLayout, ignored](rcm(t, createArgs(servers, "--replicas", "1", "--dry-run", "--json")...).ok()).Plan.Shards {
		if shard.Master.Zone == shard.Replicas[0].Zone {
			t.Errorf("a shard is in one zone: %+v", shard)
		}
	}
}

func TestCreateReportsEveryProblemAndWritesNothing(t *testing.T) {
	t.Parallel()
	servers := testbed.StartSeveral(t, 6, testbed.Spec{})
	blank, withKey, withSlot, withPeer, peer, twin := servers[0], servers[1], servers[2], servers[3], servers[4], servers[5]
	strandKey(t, withKey, 0)
	withSlot.Must("CLUSTER", "ADDSLOTS", 7)
	withPeer.Meet(peer)
	testbed.Eventually(t, func() error { return knows(withPeer, peer) })
	cloneIdentity(t, blank, twin)
	standalone := testbed.Start(t, testbed.Spec{Standalone: true})
	nobody := fmt.Sprint("127.0.0.1:", testbed.Port(t))
	alias := fmt.Sprint("localhost:", blank.Address.Port)

	rcm(t, createArgs([]*testbed.Server{blank, withKey, withSlot, withPeer, twin, standalone, blank}, nobody, alias, "--yes")...).exits(1).says(
		"8 problems",
		withKey.Addr()+" is not empty: it holds 1 key",
		withSlot.Addr()+" is not empty: it owns slot 7",
		withPeer.Addr()+" is not empty: it knows 1 other node",
		twin.Addr()+" has the same node ID as "+blank.Addr(),
		standalone.Addr()+": it is a standalone server",
		blank.Addr()+" is listed twice\n",
		alias+" is the same server",
		nobody+": ",
	)
	for _, other := range []*testbed.Server{withKey, withSlot, withPeer} {
		rcm(t, "create", blank.Addr(), other.Addr(), "--yes").exits(1).says(other.Addr() + " is not empty")
	}
	rcm(t, "create", blank.Addr(), "--replicas", "1").exits(2)
	rcm(t, "create", blank.Addr(), "--replicas", "-1").exits(2)
	expectBlank(t, blank)
}

func TestCreateSeesKeysInEveryDatabase(t *testing.T) {
	t.Parallel()
	version := testbed.Version(t)
	testbed.Needs(t, "several databases in a cluster", version.Valkey && version.AtLeast(9, 0))
	server := testbed.Start(t, testbed.Spec{Config: []string{"cluster-databases 4"}})
	strandKey(t, server, 3)
	rcm(t, "create", server.Addr(), testbed.Start(t, testbed.Spec{}).Addr(), "--yes").exits(1).says("holds 1 key")
}

func TestCreateRefusesReplicasThatCouldNotLogIn(t *testing.T) {
	t.Parallel()
	servers := testbed.StartSeveral(t, 2, testbed.Spec{Password: "sesame", Config: []string{`masterauth ""`}})
	command(t, createArgs(servers, "--replicas", "1", "--yes")...).env("REDISCLI_AUTH=sesame").run().exits(1).says(servers[1].Addr(), "masterauth")
	expectBlank(t, servers...)
}

func TestCreateNamesAClosedBusPortAndThenFinishes(t *testing.T) {
	t.Parallel()
	closed := strconv.Itoa(testbed.Port(t))
	servers := testbed.StartSeveral(t, 2, testbed.Spec{Config: []string{"cluster-node-timeout 2000"}})
	servers = append(servers, testbed.Start(t, testbed.Spec{Config: []string{"cluster-node-timeout 2000", "cluster-announce-bus-port " + closed}}))
	rcm(t, createArgs(servers, "--yes", "--settle-timeout", "2s")...).exits(1).says("cannot see "+servers[2].Addr(), "bus port is "+closed, "same command")

	// Opening the port, here with a forwarder, lets the same command finish.
	forwardPort(t, closed, servers[2].Address.Port+10000)
	rcm(t, createArgs(servers, "--yes")...).ok()
	expectSettled(t, servers...)
}

func TestCreateFinishesWhatAnotherToolBegan(t *testing.T) {
	t.Parallel()
	servers := testbed.StartSeveral(t, 4, testbed.Spec{})
	testbed.Must(t, servers[3].ClusterAddSlotsRange(t.Context(), 0, 99).Err())
	testbed.Must(t, servers[1].ClusterAddSlotsRange(t.Context(), 100, 16383).Err())
	servers[0].Meet(servers[1])
	testbed.Eventually(t, func() error { return servers[0].ClusterReplicate(t.Context(), string(servers[1].ID)).Err() })

	rcm(t, createArgs(servers, "--replicas", "1", "--yes")...).ok().says("half-made", "fewer than 3 masters")
	expectSettled(t, servers...)
	expectReplicaOf(t, servers[0], servers[1])
	expectReplicaOf(t, servers[2], servers[3])
}

func TestCreateWaitsForServersThatAreStarting(t *testing.T) {
	t.Parallel()
	early, late := testbed.Start(t, testbed.Spec{}), testbed.Start(t, testbed.Spec{})
	late.Kill()
	rcm(t, "create", early.Addr(), late.Addr(), "--yes", "--wait", "200ms").exits(1).says(late.Addr())

	connections := early.Field("total_connections_received")
	create := command(t, "create", early.Addr(), late.Addr(), "--yes", "--wait", "1m").start()
	testbed.Eventually(t, func() error {
		if early.Field("total_connections_received") == connections {
			return fmt.Errorf("rcm has not reached %s", early)
		}
		return nil
	})
	late.Restart()
	create.wait().ok()
	expectSettled(t, early, late)
}

func TestCreateOnRealNetworks(t *testing.T) {
	t.Parallel()
	expectHosts := func(t *testing.T, servers []*testbed.Server) {
		t.Helper()
		expectSettled(t, servers...)
		for i, server := range servers {
			if got := servers[(i+1)%len(servers)].View().Member(server.ID).Address; got != server.Address {
				t.Errorf("%s is known as %s", server, got)
			}
		}
	}
	t.Run("host names", func(t *testing.T) {
		t.Parallel()
		servers := testbed.StartSeveral(t, 2, testbed.Spec{})
		name := func(i int) string { return fmt.Sprint("localhost:", servers[i].Address.Port) }
		rcm(t, "create", name(0), "--yes", "-4", "--zone", "localhost=a").ok()
		rcm(t, "add-node", name(1), name(0), "--replica").ok()
		expectHosts(t, servers)
	})
	t.Run("IPv6", func(t *testing.T) {
		t.Parallel()
		listener, err := (&net.ListenConfig{}).Listen(t.Context(), "tcp", "[::1]:0")
		if err != nil {
			t.Skipf("this machine lacks IPv6: %v", err)
		}
		testbed.Must(t, listener.Close())
		servers := testbed.StartSeveral(t, 2, testbed.Spec{Host: "::1"})
		rcm(t, "create", servers[0].Addr(), fmt.Sprint("::1:", servers[1].Address.Port), "--yes").ok()
		expectHosts(t, servers)
	})
	t.Run("custom bus ports", func(t *testing.T) {
		t.Parallel()
		testbed.Needs(t, "cluster-port", testbed.Version(t).AtLeast(7, 0))
		var servers []*testbed.Server
		for range 2 {
			servers = append(servers, testbed.Start(t, testbed.Spec{Config: []string{fmt.Sprint("cluster-port ", testbed.Port(t))}}))
		}
		rcm(t, createArgs(servers, "--replicas", "1", "--yes")...).ok()
		expectHosts(t, servers)
	})
	t.Run("address map", func(t *testing.T) {
		t.Parallel()
		servers := testbed.StartSeveral(t, 2, testbed.Spec{})
		args := createArgs(servers, "--yes")
		for _, server := range servers {
			args = append(args, "--address-map", server.Addr()+"="+testbed.NewProxy(t, server.Address).Address.String())
		}
		rcm(t, args...).ok()
		expectHosts(t, servers)
	})
}

// strandKey leaves a key on a node that has no slots.
func strandKey(t *testing.T, server *testbed.Server, database int) {
	t.Helper()
	testbed.Must(t, server.ClusterAddSlotsRange(t.Context(), 0, cluster.SlotCount-1).Err())
	testbed.Settle(t, server)
	pipeline := server.Pipeline()
	pipeline.Select(t.Context(), database)
	pipeline.Set(t.Context(), "key", "value", 0)
	pipeline.Select(t.Context(), 0)
	pipeline.ClusterDelSlotsRange(t.Context(), 0, cluster.SlotCount-1)
	_, err := pipeline.Exec(t.Context())
	testbed.Must(t, err)
}

// cloneIdentity gives a lone server another's node ID, as a copied disk image would.
func cloneIdentity(t *testing.T, from, to *testbed.Server) {
	t.Helper()
	to.Kill()
	path := filepath.Join(to.Dir, "nodes.conf")
	text, err := os.ReadFile(path)
	testbed.Must(t, err)
	testbed.Must(t, os.WriteFile(path, []byte(strings.ReplaceAll(string(text), string(to.ID), string(from.ID))), 0o600)) //nolint:gosec // the test's own directory
	to.Restart()
}

func knows(server, peer *testbed.Server) error {
	if server.View().Member(peer.ID) == nil {
		return fmt.Errorf("%s does not know %s", server, peer)
	}
	return nil
}

// forwardPort passes connections from one loopback port to another until the test ends.
func forwardPort(t *testing.T, from string, to int) {
	t.Helper()
	listener, err := (&net.ListenConfig{}).Listen(t.Context(), "tcp", "127.0.0.1:"+from)
	testbed.Must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	relay := func(to, from net.Conn) {
		_, _ = io.Copy(to, from)
		_ = to.Close()
	}
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			if server, err := (&net.Dialer{}).DialContext(t.Context(), "tcp", fmt.Sprint("127.0.0.1:", to)); err == nil {
				go relay(client, server)
				go relay(server, client)
			}
		}
	}()
}
