package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

// savedNodesConf returns what a copy of the server's volume would hold.
func savedNodesConf(t *testing.T, s *testbed.Server) string {
	t.Helper()
	s.Must("CLUSTER", "SAVECONFIG")
	nodes, err := os.ReadFile(filepath.Join(s.Dir, "nodes.conf"))
	testbed.Must(t, err)
	return string(nodes)
}

// startOnNodesConf starts a server on the given nodes.conf, at a new port.
func startOnNodesConf(t *testing.T, nodes string, config ...string) *testbed.Server {
	t.Helper()
	dir := t.TempDir()
	testbed.Must(t, os.WriteFile(filepath.Join(dir, "nodes.conf"), []byte(nodes), 0o600))
	return testbed.Start(t, testbed.Spec{Config: append(config, "dir "+strconv.Quote(dir))})
}

// startCopies starts a server on a copy of each master's nodes.conf.
func startCopies(t *testing.T, c *testbed.Cluster, config func(original *testbed.Server) []string) (copies []*testbed.Server) {
	t.Helper()
	var saved []string // before a copy starts and changes the originals' views
	for _, original := range c.Masters {
		saved = append(saved, savedNodesConf(t, original))
	}
	for i, original := range c.Masters {
		copies = append(copies, startOnNodesConf(t, saved[i], config(original)...))
	}
	return copies
}

func TestCopiesOfAClusterAreRefused(t *testing.T) {
	t.Parallel()
	for name, config := range map[string]func(*testbed.Server) []string{
		"with their own addresses": func(*testbed.Server) []string { return nil },
		"announcing the original": func(original *testbed.Server) []string {
			return []string{fmt.Sprint("cluster-announce-port ", original.Address.Port), fmt.Sprint("cluster-announce-bus-port ", original.Address.Port+10000)}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c, other := testbed.NewCluster(t, testbed.Layout{Masters: 3}), testbed.NewCluster(t, testbed.Layout{Masters: 1})
			c.Load(100, 10)
			backup := filepath.Join(t.TempDir(), "backup")
			rcm(t, "backup", other.Addr(), backup).ok()
			copies := startCopies(t, c, config)
			for _, addr := range []string{copies[0].Addr(), strings.Join(testbed.Addrs(copies...), ",")} {
				for _, args := range [][]string{
					{"check", addr},
					{"info", addr},
					{"fix", addr, "--yes"},
					{"call", addr, "FLUSHALL"},
					{"rebalance", addr},
					{"restore", addr, backup, "--server", testbed.Binary(t)},
					{"import", addr, "--from", other.Addr()},
					{"import", other.Addr(), "--from", addr},
				} {
					rcm(t, args...).exits(1).says("a copy of the other's nodes.conf")
				}
			}
			expectEqual(t, c.Keys(), 100)
		})
	}
}

// The copy reaches one node only, where it and its original keep replacing each other. So the
// given node sees nothing unusual, and about half of all snapshots list no copy.
func TestCopiesAreFoundWhileTheyComeAndGo(t *testing.T) {
	t.Parallel()
	testbed.Needs(t, "CLUSTER LINKS", testbed.Version(t).AtLeast(7, 0))
	c := testbed.NewCluster(t, testbed.Layout{Masters: 3})
	given, reached, original := c.Masters[0], c.Masters[1], c.Masters[2]
	given.Restart()
	nodes := regexp.MustCompile(regexp.QuoteMeta(given.Addr())+`@\S+ master`).ReplaceAllString(savedNodesConf(t, original), ":0@0 master,noaddr")
	// At another hz, the copy cannot stay in step with the original. The timeout ends Valkey's pause between connections.
	duplicate := startOnNodesConf(t, nodes, "hz 37", "cluster-node-timeout 1000")
	awaitTrue(t, "the copy has not connected", func() bool { return strings.Contains(reached.Must("CLUSTER", "NODES"), duplicate.Addr()) })
	awaitTrue(t, "the given node's own links are still new", func() bool { return !slices.Contains([]string{"0", "1", "2"}, given.Field("uptime_in_seconds")) })
	for range 10 {
		rcm(t, "info", given.Addr()).exits(1).says("a copy of the other's nodes.conf", duplicate.Addr())
	}
}
