package e2e

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// killAndAwaitSuspicion kills servers, and waits until the witness has lost them.
func killAndAwaitSuspicion(t *testing.T, witness *testbed.Server, servers ...*testbed.Server) {
	t.Helper()
	for _, server := range servers {
		server.Kill()
	}
	testbed.Eventually(t, func() error {
		for _, server := range servers {
			if !witness.View().Member(server.ID).Flags.Has(cluster.FlagFailed | cluster.FlagSuspected) {
				return fmt.Errorf("%s does not suspect %s", witness, server)
			}
		}
		return nil
	})
}

func withoutFailover() testbed.Spec {
	return testbed.Spec{Config: []string{"cluster-node-timeout 2000", "cluster-replica-no-failover yes"}}
}

func TestFixPromotesTheReplicasOfDeadMasters(t *testing.T) {
	t.Parallel()
	for dead, how := range map[int]string{1: "by a vote", 2: "without a vote"} {
		t.Run(how, func(t *testing.T) {
			t.Parallel()
			c := testbed.NewCluster(t, testbed.Layout{Spec: withoutFailover(), Masters: 3, Replicas: 1})
			c.Load(1000, 10)
			want, survivor := c.Contents(), c.Masters[2]
			for i, master := range c.Masters {
				testbed.Eventually(t, func() error {
					if c.Replicas[i].DBSize(t.Context()).Val() != master.DBSize(t.Context()).Val() {
						return fmt.Errorf("%s lacks keys", c.Replicas[i])
					}
					return nil
				})
			}
			killAndAwaitSuspicion(t, survivor, c.Masters[:dead]...)

			var flags []string
			if dead > 1 {
				flags = []string{"--allow-data-loss"}
			}
			if result := fix(t, survivor.Addr(), flags...); result.actions() != "promote" {
				t.Errorf("got %+v", result)
			}
			expectSlots(t, c, c.Replicas[0], "0-5460")
			want.Expect(t, c.Contents())

			if result := fix(t, survivor.Addr(), "--forget-dead"); result.actions() != "forget" {
				t.Errorf("got %+v", result)
			}
			rcm(t, "check", survivor.Addr()).ok().omits("unreachable")
		})
	}
}

// To rcm and to the minority, a frozen master is like one behind a partition.
func TestFixPromotesNothingUnaskedBesideAMinority(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Spec: withoutFailover(), Masters: 3, Replicas: 1})
	majority, witness := c.Masters[:2], c.Masters[2]
	for _, master := range majority {
		master.Freeze()
	}
	awaitTrue(t, "a master is not suspected", func() bool { return numberIn(witness, "cluster_slots_ok") == witness.Slots().Len() })
	refusesRisk(t, "no-election", "--allow-data-loss", "fix", witness.Addr(), "--connect-timeout", "1")

	for i, master := range majority {
		master.Thaw()
		expectEqual(t, c.Replicas[i].Field("role"), "slave")
	}
}

func TestFixPromotesAReplicaThatHasRoom(t *testing.T) {
	t.Parallel()
	p := newPods(t, 2, noFailover())
	dead, first, second := p.Masters[0], p.Replicas[0], p.Replicas[3]
	for _, replica := range []*testbed.Server{first, second} {
		replica.Must("CONFIG", "SET", "maxmemory-policy", "allkeys-lru")
		replica.Must("CONFIG", "SET", "maxmemory", "500kb")
	}
	dead.Must("CONFIG", "SET", "repl-ping-replica-period", 3600) // so that the replicas end at one offset
	p.write(0, podKeys, 3)
	want := p.readable()
	killAndAwaitSuspicion(t, p.Masters[1], dead)
	refusesRisk(t, "small-replica", "--allow-eviction", "fix", p.list())

	second.Must("CONFIG", "SET", "maxmemory", 0)
	fix(t, p.list())
	expectEqual(t, second.Slots().String(), "0-5460")
	p.expectEveryKey(want)
}

func TestFixAbandonsDataOnlyWhenToldTo(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Spec: withoutFailover(), Masters: 3})
	c.Load(1000, 10)
	left, dead, right := c.Masters[0], c.Masters[1], c.Masters[2]
	kept := c.Keys() - dead.DBSize(t.Context()).Val()
	killAndAwaitSuspicion(t, left, dead)

	rcm(t, "fix", c.Addr(), "--yes", "--forget-dead").exits(1).says("--fix-with-unreachable-masters")
	rcm(t, "--cluster", "fix", c.Addr(), "--cluster-yes").exits(1).says("--cluster-fix-with-unreachable-masters")
	rcm(t, "fix", c.Addr(), "--fix-with-unreachable-masters").exits(1).says("LOSES DATA", "accepted risk", "--yes")
	mistyped := fmt.Sprint("127.0.0.1:", testbed.Port(t))
	rcm(t, "check", c.Addr()+","+mistyped).exits(1).says(mistyped, "--fix-with-unreachable-masters")
	rcm(t, "fix", c.Addr()+","+mistyped).exits(1).says(mistyped, "has no live replica")
	expectSlots(t, c, dead, "5461-10922")

	fix(t, c.Addr(), "--fix-with-unreachable-masters", "--forget-dead", "--yes")
	expectSlots(t, c, left, "0-8191")
	expectSlots(t, c, right, "8192-16383")
	expectSound(t, right)
	if c.Keys() != kept || left.View().Member(dead.ID) != nil {
		t.Errorf("there are %d keys, want %d, and the nodes are %v", c.Keys(), kept, left.View().Members)
	}
}

func TestFixForgetsGhostsOnRequest(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Spec: patient(), Masters: 2, Empty: 1})
	first, ghost := c.Masters[0], c.Empty[0]
	ghost.Must("CLUSTER", "RESET", "HARD") // another node now answers at its address
	first.Must("CLUSTER", "MEET", "127.0.0.1", testbed.Port(t))
	testbed.Eventually(t, func() error {
		for _, master := range c.Masters {
			if !master.View().Member(ghost.ID).Flags.Has(cluster.FlagNoAddress) {
				return fmt.Errorf("%s has not noticed", master)
			}
		}
		return nil
	})

	rcm(t, "fix", c.Addr()).ok().says("handshake", "--forget-dead")
	fix(t, c.Addr(), "--forget-dead")
	for _, master := range c.Masters {
		if members := master.View().Members; len(members) != 2 {
			t.Errorf("%s knows %v", master, members)
		}
	}
	if members := ghost.View().Members; len(members) != 1 {
		t.Errorf("the stranger was drawn in, and knows %v", members)
	}
}

func TestFixRejoinsNodesThatAllHaveNewAddresses(t *testing.T) {
	t.Parallel()
	old := testbed.NewCluster(t, testbed.Layout{Masters: 3, Replicas: 1})
	old.Load(1000, 10)
	want := old.Contents()
	for _, server := range old.Members() {
		server.Must("SAVE")
		server.Kill()
	}
	var moved []*testbed.Server
	for i, server := range old.Members() {
		moved = append(moved, testbed.Start(t, testbed.Spec{Host: fmt.Sprint("127.0.0.", 1+i%2), Config: []string{"dir " + strconv.Quote(server.Dir)}}))
	}
	rcm(t, "check", moved[0].Addr()).exits(1)

	if result := fix(t, strings.Join(testbed.Addrs(moved...), ",")); !strings.HasSuffix(result.actions(), "rejoin") { // Redis 6 cannot prove that replicas have nothing to save
		t.Errorf("got %+v", result)
	}
	expectSound(t, moved[5])
	testbed.Settle(t, moved...)
	old.Masters, old.Replicas = moved[:3], moved[3:]
	want.Expect(t, old.Contents())
}
