//go:build bench

package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// fleet is the servers of one run.
type fleet []*testbed.Server

// shape describes a cluster. Its nodes are in the order of these fields.
type shape struct {
	masters, empty, replicas int
	data                     dataset
	proxied                  bool
}

// startCluster starts nodes on ready-made files, so that none waits for gossip.
func (s *stage) startCluster(t *testing.T, sh shape) fleet {
	nodes := fleet(testbed.StartSeveral(t, sh.masters+sh.empty+sh.replicas, testbed.Spec{Binary: s.server, Proxied: sh.proxied}))
	lines := make([]string, len(nodes))
	for i, node := range nodes {
		role, epoch, slots, head := "master -", i+1, "", node
		if master := i - sh.masters - sh.empty; master >= 0 {
			role, epoch, head = "slave "+string(nodes[master].ID), master+1, nodes[master]
		} else if i < sh.masters {
			slots = fmt.Sprintf("%d-%d", i*cluster.SlotCount/sh.masters, (i+1)*cluster.SlotCount/sh.masters-1)
			set, err := cluster.ParseSlots(slots)
			testbed.Must(t, err)
			s.files.install(t, node, sh.data, set)
		}
		address := fmt.Sprintf("%s@%d", node.Addr(), node.View().Own().BusPort)
		if (cluster.Info{"redis_version": node.Field("redis_version")}).Version().AtLeast(7, 2) {
			// Without a shard, a node has its slots listed twice after CLUSTER SHARDS, and redis-cli counts both.
			address += ",,tls-port=0,shard-id=" + string(head.ID)
		}
		lines[i] = strings.TrimSpace(fmt.Sprintf("%s %s %s 0 0 %d connected %s", node.ID, address, role, epoch, slots))
		node.Kill()
	}
	for i, node := range nodes {
		own := strings.Replace(lines[i], " master ", " myself,master ", 1)
		own = strings.Replace(own, " slave ", " myself,slave ", 1)
		config := strings.Replace(strings.Join(lines, "\n"), lines[i], own, 1) + fmt.Sprintf("\nvars currentEpoch %d lastVoteEpoch 0\n", len(nodes))
		testbed.Must(t, os.WriteFile(filepath.Join(node.Dir, "nodes.conf"), []byte(config), 0o600))
	}
	nodes.restart()
	return nodes
}

func (f fleet) restart() {
	var group sync.WaitGroup
	for _, server := range f {
		group.Go(server.Restart)
	}
	group.Wait()
}

// awaitLinks is for redis-cli, which misreads a peer whose bus link is not up yet.
func (f fleet) awaitLinks(t *testing.T) {
	testbed.Eventually(t, func() error {
		for _, server := range f {
			for _, member := range server.View().Members {
				if !member.Linked {
					return fmt.Errorf("%s has no link to %s", server, member.Address)
				}
			}
		}
		return nil
	})
}

// startAOF comes after the start, since a server with an AOF loads no RDB file.
func (f fleet) startAOF(t *testing.T) {
	for _, server := range f {
		server.Must("CONFIG", "SET", "appendonly", "yes")
	}
	testbed.Eventually(t, func() error {
		for _, server := range f {
			if server.Field("aof_rewrite_scheduled") != "0" || server.Field("aof_rewrite_in_progress") != "0" {
				return fmt.Errorf("%s is still writing its first AOF", server)
			}
		}
		return nil
	})
}

// stop keeps a finished run's servers from disturbing the next.
func (f fleet) stop() {
	for _, server := range f {
		server.Kill()
	}
}

// delay sets the round trip on the links of clients and of MIGRATE.
func (f fleet) delay(roundTrip time.Duration) {
	for _, server := range f {
		if server.Proxy != nil {
			server.Proxy.SetRoundTrip(roundTrip)
		}
	}
}

// cpuPerCore returns the CPU time that the servers and their children have used,
// spread over the cores. No tool can make them do the same work in less.
func (f fleet) cpuPerCore(t *testing.T) time.Duration {
	var seconds float64
	for _, server := range f {
		info, err := server.InfoMap(t.Context(), "cpu").Result()
		testbed.Must(t, err)
		for _, field := range []string{"used_cpu_sys", "used_cpu_user", "used_cpu_sys_children", "used_cpu_user_children"} {
			used, err := strconv.ParseFloat(info["CPU"][field], 64)
			testbed.Must(t, err)
			seconds += used
		}
	}
	return time.Duration(seconds * float64(time.Second) / float64(runtime.NumCPU()))
}

// await is [testbed.Eventually] with the timeout that a slow peer needs.
func await(condition func() error) error {
	deadline := time.Now().Add(3 * time.Minute)
	for {
		if err := condition(); err == nil || time.Now().After(deadline) {
			return err
		}
		time.Sleep(20 * time.Millisecond)
	}
}
