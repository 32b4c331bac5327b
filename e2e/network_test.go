package e2e

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// reshardWithKeys puts keys into the first master's lowest slots. It returns the
// arguments that move them to the second master, and a check that they moved.
func reshardWithKeys(t *testing.T, c *testbed.Cluster) (args []string, expectMoved func()) {
	t.Helper()
	from, to := c.Masters[0], c.Masters[1]
	moving := from.Slots().Lowest(4)
	for slot := range moving.All() {
		from.Must("MSET", testbed.KeyIn(slot, "a"), 1, testbed.KeyIn(slot, "b"), 2)
	}
	before := c.Contents()
	return []string{"reshard", "--from", string(from.ID), "--to", string(to.ID), "--slot-range", moving.String(), "--yes"}, func() {
		t.Helper()
		if left := moving.Minus(to.Slots()); !left.IsZero() {
			t.Fatalf("slots %s did not reach %s", left, to)
		}
		before.Expect(t, c.Contents())
	}
}

// expectKeysToMove reshards with the given ADDR and connection flags, both key by
// key and in the way that the server prefers.
func expectKeysToMove(t *testing.T, c *testbed.Cluster, connection ...string) (last result) {
	t.Helper()
	for _, atomic := range []string{"never", "auto"} {
		args, expectMoved := reshardWithKeys(t, c)
		last = rcm(t, slices.Concat(args, connection, []string{"--atomic", atomic})...).ok()
		expectMoved()
	}
	return last
}

// createdBy runs create with the given arguments, and returns the servers as a cluster.
func createdBy(t *testing.T, servers []*testbed.Server, args ...string) *testbed.Cluster {
	t.Helper()
	rcm(t, append([]string{"create", "--yes"}, args...)...).ok()
	return testbed.Adopt(t, servers...)
}

func onHost(host string, server *testbed.Server) string {
	return host + ":" + strconv.Itoa(server.Address.Port)
}

func TestNetworkHostnames(t *testing.T) {
	t.Parallel()
	s := testbed.StartSeveral(t, 3, testbed.Spec{})
	// A name with an empty label fails without a query to any name server.
	rcm(t, "create", "--yes", s[0].Addr(), s[1].Addr(), onHost("no..such", s[2])).exits(1).says("no..such")
	if view := s[0].View(); len(view.Members) != 1 || !view.Own().Slots.IsZero() {
		t.Fatalf("a failed create changed %s: %+v", s[0], view)
	}

	c := createdBy(t, s, "-4", onHost("localhost", s[0]), onHost("localhost", s[1]), onHost("localhost", s[2]))
	expectKeysToMove(t, c, onHost("localhost", s[2]))
}

// A node learns its own IP from its peers, so one that is alone reports none.
func TestNetworkNodeWithoutAnIPOfItsOwn(t *testing.T) {
	t.Parallel()
	s := testbed.StartSeveral(t, 2, testbed.Spec{})
	entry := onHost("localhost", s[0])
	c := createdBy(t, s, "-4", entry)
	if host := s[0].View().Own().Address.Host; host != "" {
		t.Fatalf("a lone node should not know its IP, but says %q", host)
	}
	args, expectMoved := reshardWithKeys(t, c)
	rcm(t, "--cluster", "check", entry).ok().says("M: " + string(s[0].ID) + " " + entry)
	rcm(t, "add-node", "-4", onHost("localhost", s[1]), entry).ok()
	rcm(t, append(args, entry)...).ok()
	expectMoved()
}

func TestNetworkIPv6(t *testing.T) {
	t.Parallel()
	listener, err := (&net.ListenConfig{}).Listen(t.Context(), "tcp", "[::1]:0")
	if err != nil {
		t.Skipf("this machine lacks IPv6: %v", err)
	}
	testbed.Must(t, listener.Close())
	s := testbed.StartSeveral(t, 3, testbed.Spec{Host: "::1"})
	c := createdBy(t, s, onHost("::1", s[0]), onHost("[::1]", s[1]), "redis://"+s[2].Addr())
	expectKeysToMove(t, c, onHost("::1", s[1]))
	rcm(t, "--cluster", "check", "::1", strconv.Itoa(s[0].Address.Port)).ok().says("(using node " + onHost("::1", s[0]) + ")")
}

func TestNetworkCustomBusPorts(t *testing.T) {
	t.Parallel()
	testbed.Needs(t, "cluster-port", testbed.Version(t).AtLeast(7, 0))
	var s []*testbed.Server
	for range 4 {
		s = append(s, testbed.Start(t, testbed.Spec{Config: []string{"cluster-port " + strconv.Itoa(testbed.Port(t))}}))
	}
	c := createdBy(t, s[:3], testbed.Addrs(s[:3]...)...)
	rcm(t, "add-node", s[3].Addr(), c.Addr()).ok()
	expectKeysToMove(t, c, fmt.Sprintf("%s@%d", s[3], s[3].View().Own().BusPort))
}

// The nodes announce ports that only they can use, and bus ports that are not
// 10000 above those.
func TestNetworkBehindNAT(t *testing.T) {
	t.Parallel()
	s := testbed.StartSeveral(t, 3, testbed.Spec{Proxied: true})
	var entries []string
	var migrated atomic.Bool
	for _, server := range s {
		entries = append(entries, server.Addr()+"="+server.Options().Addr)
		server.Proxy.SetJudge(func(command []string) testbed.Verdict {
			switch strings.ToUpper(command[0]) {
			case "HELLO": // how rcm begins, and no node does
				return testbed.CutBefore
			case "RESTORE-ASKING":
				migrated.Store(true)
			}
			return testbed.Pass
		})
	}
	entry, addressMap := s[0].Options().Addr, "--address-map="+strings.Join(entries, ",")
	c := createdBy(t, s, append(testbed.Addrs(s...), addressMap)...)

	rcm(t, "check", entry).exits(1).says("--address-map")
	args, _ := reshardWithKeys(t, c)
	rcm(t, append(args, entry)...).exits(1).says("--address-map")
	rcm(t, "call", entry, "PING").exits(1).says("--address-map")
	rcm(t, "--cluster", "check", entry).exits(1).says("--address-map")

	expectKeysToMove(t, c, entry, addressMap)
	args, expectMoved := reshardWithKeys(t, c)
	rcm(t, append(args, entry, addressMap, "--migrate")...).ok()
	if expectMoved(); !migrated.Load() {
		t.Error("the source was not told the target's announced address")
	}
	rcm(t, "--cluster", "check", entry, addressMap).ok().says(testbed.Addrs(s...)...).omits(s[1].Options().Addr)
}

func TestNetworkFlappingFailureFlags(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 3, Empty: 1})
	for _, server := range c.Nodes() {
		server.Must("CONFIG", "SET", "cluster-node-timeout", 500)
	}
	flapping := c.Empty[0]
	awaitFlag := func(want bool) {
		testbed.Eventually(t, func() error {
			if flags := c.Masters[0].View().Member(flapping.ID).Flags; flags.Has(cluster.FlagSuspected|cluster.FlagFailed) != want {
				return fmt.Errorf("%s has the flags %b", flapping, flags)
			}
			return nil
		})
	}
	for range 3 {
		testbed.Settle(t, c.Nodes()...)
		args, expectMoved := reshardWithKeys(t, c)
		flapping.Freeze()
		awaitFlag(true)
		check, reshard := command(t, "check", c.Addr()).start(), command(t, append(args, c.Addr(), "--dry-run")...).start()
		flapping.Thaw()
		check.wait().ok()
		reshard.wait().ok()

		flapping.Freeze()
		reshard = command(t, append(args, c.Addr())...).start()
		awaitFlag(true)
		flapping.Thaw()
		reshard.wait().ok()
		awaitFlag(false)
		testbed.Settle(t, c.Nodes()...)
		expectMoved()
	}
}

func TestNetworkStrangersAreReportedAndLeftAlone(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 3, Empty: 1, Spare: 1})
	stranger := c.Spare[0]
	detour := "--address-map=" + c.Empty[0].Addr() + "=" + stranger.Addr()
	stranger.Must("CONFIG", "RESETSTAT")

	rcm(t, "check", c.Addr(), detour).says("a stranger answers here: node " + stranger.ID.Short())
	rcm(t, "call", c.Addr(), detour, "--", "CONFIG", "SET", "maxmemory", "1gb").exits(1).says("stranger")
	rcm(t, "set-timeout", c.Addr(), "9000", detour).exits(1).says("stranger")
	rcm(t, "rebalance", c.Addr(), "--use-empty-masters", detour).ok().says("leaving out", "stranger")
	rcm(t, "reshard", c.Addr(), "--to", c.Empty[0].Addr(), "--slot-range", "0", "--yes", detour).exits(1).says("stranger")

	expectLeftAlone(t, stranger)
	if limit := stranger.Field("maxmemory"); limit != "0" {
		t.Errorf("the stranger's maxmemory became %s", limit)
	}
}

func TestNetworkATargetThatIsReplacedAfterRcmHasMetItGetsNoKey(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 3})
	c.Load(1000, 20)
	source, target := c.Masters[0], c.Masters[1]
	keys := source.Must("DBSIZE")
	// It waits for a replica to take over, as it would for a dead target.
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	client, _ := c.Observe()
	job, err := checkMove(t, reshard.NewMover(client, reshard.Options{Report: func(event reshard.Event) {
		if notice, ok := event.(reshard.Notice); ok && strings.Contains(notice.Text, "Trying again") && strings.Contains(notice.Text, "stranger") {
			stop()
		}
	}}), "0-99", target)
	testbed.Must(t, err)

	target.Kill()
	testbed.Must(t, os.Remove(filepath.Join(target.Dir, "nodes.conf")))
	target.Restart()
	target.Must("CONFIG", "RESETSTAT")
	if _, err := job.Run(ctx); !errors.Is(err, context.Canceled) {
		t.Errorf("the move did not wait, and ended with: %v", err)
	}
	expectLeftAlone(t, target)
	if open, left := source.View().Open(), source.Must("DBSIZE"); !open.IsZero() || left != keys {
		t.Errorf("slots %q were opened towards a stranger, and %s of %s keys are left", open, left, keys)
	}
}

func expectLeftAlone(t *testing.T, stranger *testbed.Server) {
	t.Helper()
	for _, match := range regexp.MustCompile(`cmdstat_([^:]+):`).FindAllStringSubmatch(stranger.Must("INFO", "commandstats"), -1) {
		if !slices.Contains([]string{"hello", "cluster", "cluster|myid", "config", "config|resetstat"}, match[1]) {
			t.Errorf("the stranger was sent %s", match[1])
		}
	}
	if view := stranger.View(); len(view.Members) != 1 || !view.Open().IsZero() {
		t.Errorf("the stranger was changed: %+v", view)
	}
}

func TestNetworkWhatIsNoClusterNodeIsNamed(t *testing.T) {
	t.Parallel()
	master := standalone(t)
	replicaOf(t, master)
	web := httptest.NewServer(nil)
	defer web.Close()
	for address, want := range map[string]string{
		master.Addr():                                "it is a standalone server",
		startSentinel(t, master).Addr():              "it is a Sentinel",
		web.Listener.Addr().String():                 "it is not a Redis or Valkey server",
		"127.0.0.1:" + strconv.Itoa(testbed.Port(t)): "connection refused",
	} {
		r := rcm(t, "check", address, "--json").exits(1).says(address, want)
		if code := decode[ignored, ignored](r).Error.Code; code != "unreachable" {
			t.Errorf("%s has the code %q", want, code)
		}
		rcm(t, "--cluster", "info", address).exits(1).says(want)
	}
	rcm(t, "check", master.Addr(), "--tls", "-t", "1").exits(1).says("does not speak TLS", "leave out --tls")
}
