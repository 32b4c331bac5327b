package cli

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/testbed"
)

// names are the host names that resolve in this process. The tests that use them run rcm here, and in turn.
type names struct {
	t   *testing.T
	ips sync.Map // by the first label of a name
	dir string
}

var resolved atomic.Pointer[names]

// The resolver is set once, since go-redis may still dial for a test that has ended.
func init() {
	net.DefaultResolver = &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		client, server := net.Pipe()
		go cmp.Or(resolved.Load(), &names{}).answer(server)
		return client, nil
	}}
}

func useNames(t *testing.T) *names {
	n := &names{t: t, dir: t.TempDir()}
	resolved.Store(n)
	return n
}

// answer speaks DNS over a stream, for one question.
func (n *names) answer(conn net.Conn) {
	defer conn.Close()
	var length uint16
	if binary.Read(conn, binary.BigEndian, &length) != nil {
		return
	}
	query := make([]byte, length)
	if _, err := io.ReadFull(conn, query); err != nil {
		return
	}
	const header, typeA = 12, 1
	end := header + strings.IndexByte(string(query[header:]), 0) + 5
	reply := append([]byte{query[0], query[1], 0x85, 0x80, 0, 1, 0, 0, 0, 0, 0, 0}, query[header:end]...)
	if ip, known := n.ips.Load(string(query[header+1:][:query[header]])); !known {
		reply[3] |= 3 // no such name
	} else if query[end-3] == typeA {
		reply[7] = 1
		reply = append(append(reply, 0xc0, header, 0, typeA, 0, 1, 0, 0, 0, 0, 0, 4), netip.MustParseAddr(fmt.Sprint(ip)).AsSlice()...)
	}
	_, _ = conn.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(reply))), reply...)) // the resolver may have given up
}

// host gives a server a name for its present IP.
func (n *names) host(server *testbed.Server) string {
	label := fmt.Sprint("pod-", server.Address.Port)
	n.ips.Store(label, server.Address.Host)
	return label + ".test"
}

func (n *names) address(server *testbed.Server) string {
	return fmt.Sprint(n.host(server), ":", server.Address.Port)
}

func (n *names) rcm(code int, says string, args ...string) {
	n.t.Helper()
	var output lockedBuilder
	getenv := func(name string) string {
		return map[string]string{"RCM_PROFILES": filepath.Join(n.dir, "profiles.yaml")}[name]
	}
	if got := Main(args, strings.NewReader(""), &output, &output, getenv); got != code || !strings.Contains(output.text.String(), says) {
		n.t.Fatalf("want exit code %d and %q, but %q exited %d:\n%s", code, says, args, got, &output.text)
	}
}

type lockedBuilder struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *lockedBuilder) Write(text []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(text)
}

func TestANameThatJoinedANodeAlsoNamesIt(t *testing.T) {
	servers, n := testbed.StartSeveral(t, 4, testbed.Spec{Host: "127.0.0.2"}), useNames(t)
	all := list.Map(servers, n.address)
	n.rcm(0, "", "profile", "add", "prod", all[0]+","+all[3])
	n.rcm(0, "2 masters and 2 replicas", "apply", all[0], all[1], all[2], all[3], "--replicas", "1", "--yes")

	n.rcm(0, "Moved 4,096 slots", "rebalance", "@prod", "--weight", all[0]+"=3")
	n.rcm(0, "in place of "+servers[0].Addr(), "failover", "@prod", all[0])
	n.rcm(1, "no single node", "del-node", "@prod", "unknown.test:7000")
	n.rcm(1, "no single node", "del-node", "@prod", n.host(servers[0])) // its host has several
	n.rcm(1, "@prod would be left without", "apply", all[1], all[2], "--via", "@prod", "--replicas", "0", "--prune", "--yes")
	n.rcm(0, "@prod has the address of "+servers[0].Addr(), "del-node", "@prod", all[0])
}

func TestApplyKnowsAPodThatCameBackEmptyAtAnotherIP(t *testing.T) {
	c, n := testbed.NewCluster(t, testbed.Layout{Masters: 1, Replicas: 1, Hosts: []string{"127.0.0.2", "127.0.0.3"}}), useNames(t)
	pod, old := c.Replicas[0], c.Replicas[0].ID
	pod.Kill()
	pod.DeleteNodesConf()
	pod.DeleteData()
	pod.StartOn("127.0.0.4")
	n.rcm(1, "--prune", "apply", c.Addr(), pod.Addr(), "--replicas", "1", "--yes")
	n.rcm(0, "forget the member", "apply", n.address(c.Masters[0]), n.address(pod), "--replicas", "1", "--yes")
	if view := c.Masters[0].View(); view.Member(old) != nil || view.Member(pod.ID) == nil {
		t.Fatalf("the master knows %v", view.Members)
	}
}

func TestImportDialsTheHostNamesThatASourcePrefers(t *testing.T) {
	testbed.Needs(t, "host names", testbed.Version(t).AtLeast(7, 0))
	from, to, n := testbed.NewCluster(t, testbed.Layout{Masters: 2, Spec: testbed.Spec{Host: "127.0.0.2"}}), testbed.NewCluster(t, testbed.Layout{Masters: 1}), useNames(t)
	from.Load(500, 20)
	want, first, second := from.Contents(), from.Masters[0], from.Masters[1]
	announce := func(name func(*testbed.Server) string) {
		for _, master := range from.Masters {
			master.Must("CONFIG", "SET", "cluster-announce-hostname", name(master), "cluster-preferred-endpoint-type", "hostname")
		}
		testbed.Eventually(t, func() error {
			if first.View().Member(second.ID).Hostname != name(second) {
				return errors.New("the name has not spread")
			}
			return nil
		})
	}
	announce(func(*testbed.Server) string { return "unknown.test" })
	n.rcm(0, "500 keys", "import", to.Addr(), "--from", from.Addr(), "--dry-run")

	// Only its name leads to the second master, which listens on another IP than the one that it announces.
	announce(n.host)
	second.Must("CONFIG", "SET", "bind", "127.0.0.3")
	second.Address.Host = "127.0.0.3"
	n.host(second)
	n.rcm(0, "500 keys", "import", to.Addr(), "--from", n.address(first))
	want.Expect(t, to.Contents())
}
