package e2e

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// pods is a cluster as Kubernetes runs it: one port, and a host for each node. Its
// keys were written in two generations, with a backup of every node between them.
type pods struct {
	*testbed.Cluster
	t        *testing.T
	lastHost int
	restore  map[*testbed.Server]func()
}

const podKeys = 900

func newPods(t *testing.T, replicas int, spec testbed.Spec) *pods {
	t.Helper()
	p := &pods{t: t, lastHost: 1, restore: map[*testbed.Server]func(){}}
	spec.Port = testbed.Port(t)
	spec.Config = append([]string{"cluster-node-timeout 1500", "rdbcompression no"}, spec.Config...)
	if testbed.Version(t).Valkey {
		spec.Config = append(spec.Config, "cluster-blacklist-ttl 5")
	}
	layout := testbed.Layout{Spec: spec, Masters: 3, Replicas: replicas}
	for range 3 * (1 + replicas) {
		layout.Hosts = append(layout.Hosts, p.newHost())
	}
	p.Cluster = testbed.NewCluster(t, layout)
	p.write(0, podKeys*2/3, 1)
	for _, node := range p.Members() {
		p.restore[node] = node.Backup()
	}
	p.write(podKeys/2, podKeys, 2)
	return p
}

func (p *pods) newHost() string {
	p.lastHost++
	return "127.0.0." + strconv.Itoa(p.lastHost)
}

// markValue names its key and generation, so that it can be found in any file.
func markValue(key string, generation int) string { return fmt.Sprintf("<%s=%d>", key, generation) }

func (p *pods) write(first, end, generation int) {
	p.t.Helper()
	client := p.Client()
	testbed.Eventually(p.t, func() error {
		pipeline := client.Pipeline()
		for i := first; i < end; i++ {
			key := fmt.Sprint("key:", i)
			pipeline.Set(p.t.Context(), key, markValue(key, generation), 0)
		}
		_, err := pipeline.Exec(p.t.Context())
		return err
	})
	for i, replica := range p.Replicas {
		offset := numberIn(p.Masters[i%len(p.Masters)], "master_repl_offset")
		awaitTrue(p.t, "a replica lags", func() bool { return numberIn(replica, "master_repl_offset") >= offset })
	}
}

func (p *pods) running() []*testbed.Server {
	return slices.DeleteFunc(p.Members(), func(s *testbed.Server) bool { return !s.Running() })
}

func (p *pods) list() string { return strings.Join(testbed.Addrs(p.running()...), ",") }

// stop ends servers as SIGTERM would, with their data saved.
func (p *pods) stop(servers ...*testbed.Server) {
	for _, server := range servers {
		if server.Running() {
			server.SaveRDB()
		}
	}
	for _, server := range servers {
		server.Kill()
	}
}

func (p *pods) startOnNewHosts(servers ...*testbed.Server) {
	for _, server := range servers {
		server.StartOn(p.newHost())
	}
}

// awaitTimeouts returns when every node has timed out on a master, as they do by the time that an operator looks.
func (p *pods) awaitTimeouts() {
	p.t.Helper()
	awaitTrue(p.t, "a node has timed out on no master", func() bool {
		return !slices.ContainsFunc(p.running(), func(s *testbed.Server) bool { return numberIn(s, "cluster_slots_ok") == cluster.SlotCount })
	})
}

// awaitRest returns when the servers have done what they do by themselves: no role,
// flag, link or number of keys has changed for longer than any of their timers.
func (p *pods) awaitRest() {
	p.t.Helper()
	const longestTimer = 3 * time.Second
	last, since := "", time.Now()
	testbed.Eventually(p.t, func() error {
		if now := p.describe(); now != last {
			last, since = now, time.Now()
		}
		if time.Since(since) < longestTimer {
			return errors.New("the servers are still changing:\n" + last)
		}
		return nil
	})
}

func (p *pods) describe() string {
	var lines []string
	for _, server := range p.running() {
		info := cluster.Info{}
		for line := range strings.Lines(server.Info(context.Background(), "replication").Val()) {
			name, value, _ := strings.Cut(strings.TrimSpace(line), ":")
			info[name] = value
		}
		lines = append(lines, fmt.Sprintf("%s %s: %d keys, source %s %s", server, server.ID.Short(),
			server.DBSize(context.Background()).Val(), info["master_host"], info["master_link_status"]))
		for _, m := range server.View().Members {
			if !m.Flags.Has(cluster.FlagHandshake) {
				lines = append(lines, fmt.Sprintf("%s sees %s at %q: flags %06b, master %q, epoch %d, %d slots", server, m.ID.Short(), m.Address.Host, m.Flags, m.MasterID.Short(), m.Epoch, m.Slots.Len()))
			}
		}
	}
	slices.Sort(lines)
	return strings.Join(lines, "\n")
}

// generations holds the newest generation of each key that was found.
type generations map[string]int

var markedValue = regexp.MustCompile(`<(key:\d+)=(\d+)>`)

func (g generations) add(text string) {
	for _, match := range markedValue.FindAllStringSubmatch(text, -1) {
		generation, _ := strconv.Atoi(match[2])
		g[match[1]] = max(g[match[1]], generation)
	}
}

// addSurvivors reads RDB files, since no command lists every key of every node.
func (p *pods) addSurvivors(g generations) generations {
	for _, server := range p.running() {
		server.SaveRDB()
		content, err := os.ReadFile(filepath.Join(server.Dir, "dump.rdb"))
		testbed.Must(p.t, err)
		g.add(string(content))
	}
	return g
}

// readable returns what a client can read.
func (p *pods) readable() generations {
	p.t.Helper()
	found, client := generations{}, testbed.Adopt(p.t, slices.DeleteFunc(p.running(), func(s *testbed.Server) bool { return s.Slots().IsZero() })...).Client()
	testbed.Eventually(p.t, func() error {
		pipeline := client.Pipeline()
		for i := range podKeys {
			pipeline.MGet(p.t.Context(), fmt.Sprint("key:", i))
		}
		replies, err := pipeline.Exec(p.t.Context())
		found.add(fmt.Sprint(replies))
		return err
	})
	return found
}

func (g generations) addFiles(t *testing.T, paths []string) generations {
	for _, path := range paths {
		content, err := os.ReadFile(path)
		testbed.Must(t, err)
		g.add(string(content))
	}
	return g
}

// missingFrom returns the keys that are not in found, or only in an older generation.
func (g generations) missingFrom(found generations) (keys []string) {
	for key, generation := range g {
		if found[key] < generation {
			keys = append(keys, key)
		}
	}
	slices.Sort(keys)
	return keys
}
