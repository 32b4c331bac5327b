package e2e

import (
	"context"
	"errors"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/rcm-cli/rcm/internal/nodes/settings"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// nthCommand is the nth command that starts with some words.
type nthCommand struct {
	words string
	nth   int32
}

// rcmUntil runs rcm, and has act decide about one command that it sends to a server.
func rcmUntil(t *testing.T, c *testbed.Cluster, server *testbed.Server, at nthCommand, act func(*os.Process) testbed.Verdict, args ...string) result {
	t.Helper()
	var seen atomic.Int32
	started, p := make(chan struct{}), command(t, args...)
	server.Proxy.SetJudge(func(words []string) testbed.Verdict {
		if !strings.HasPrefix(strings.Join(words, " "), at.words) || seen.Add(1) != at.nth {
			return testbed.Pass
		}
		<-started
		return act(p.Process)
	})
	p.start()
	close(started)
	r := p.wait()
	if seen.Swap(at.nth) < at.nth {
		t.Fatalf("want %v to reach %s, but %s", at, server, r)
	}
	awaitUnlocked(t, c)
	return r
}

func killBefore(p *os.Process) testbed.Verdict {
	_ = p.Kill() // the exit code shows whether that worked
	return testbed.CutBefore
}

func expectSetting(t *testing.T, name, want string, servers ...*testbed.Server) {
	t.Helper()
	for _, server := range servers {
		if got := server.ConfigGet(t.Context(), name).Val()[name]; got != want {
			t.Fatalf("%s has %s %q, want %q", server, name, got, want)
		}
	}
}

func configFile(t *testing.T, server *testbed.Server) string {
	t.Helper()
	text, err := os.ReadFile(server.Dir + "/server.conf")
	testbed.Must(t, err)
	return string(text)
}

func TestConfig(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Replicas: 1, Spare: 1, Spec: testbed.Spec{Proxied: true}})
	all, master := c.Members(), c.Masters[1]
	set := func(args ...string) []string { return append([]string{"config", "set", c.Addr(), "--save"}, args...) }
	run := func(t *testing.T, args ...string) result {
		t.Helper()
		defer awaitUnlocked(t, c)
		return rcm(t, set(args...)...)
	}
	writer := c.StartWriter()

	t.Run("get", func(t *testing.T) {
		reconfigure(t, "maxmemory-samples", 7, master)
		reconfigure(t, "masterauth", "hunter2", master)
		rcm(t, "config", "get", c.Addr(), "MAXMEMORY*").ok().says("7  on "+master.Addr(), "noeviction  (4 nodes)")
		rcm(t, "config", "get", c.Addr(), "primaryauth", "--only-masters").ok().says("(hidden)  on " + master.Addr())
		rcm(t, "config", "get", c.Addr(), "--json", "--trace").ok().omits("hunter2", "slave-priority")
		rcm(t, "config", "get", c.Addr(), "nothing").exits(1).says("no setting matches")
	})
	t.Run("bad input", func(t *testing.T) {
		for arg, want := range map[string]string{
			"port=1": "one node", "slave-announce-ip=a": "one node", "requirepass=hunter2": "rcm password add", "hunter2": "NAME=VALUE",
			"nothing=1": "no node has", "cluster-node-timeout=1": "no timeout",
		} {
			run(t, arg).exits(2).says(want).omits("hunter2")
		}
		run(t, "maxmemory-samples=9", "maxmemory=lots").exits(1).says("every node has its old values")
		expectSetting(t, "maxmemory-samples", "5", all...)
	})
	t.Run("new connections fail after the change", func(t *testing.T) {
		var changed, refused atomic.Bool
		for _, replica := range c.Replicas {
			replica.Proxy.SetJudge(func(words []string) testbed.Verdict {
				if slices.Contains(words, "SET") {
					changed.Store(true)
				} else if changed.Load() && strings.EqualFold(words[0], "HELLO") && !refused.Swap(true) {
					return testbed.CutBefore
				}
				return testbed.Pass
			})
		}
		run(t, "maxmemory-samples=9").exits(1).says("every node has its old values")
		expectSetting(t, "maxmemory-samples", "5", all...)
	})
	t.Run("rollback", func(t *testing.T) {
		reconfigure(t, "maxmemory-samples", 7, c.Replicas[0])
		expectOld := func() {
			t.Helper()
			expectSetting(t, "maxmemory-samples", "7", c.Replicas[0])
			expectSetting(t, "maxmemory-samples", "5", c.Replicas[1], c.Masters[0], master)
		}
		lostReply := func(*os.Process) testbed.Verdict { return testbed.CutAfter }
		rcmUntil(t, c, master, nthCommand{"CONFIG SET", 1}, lostReply, set("maxmemory-samples=9")...).exits(1).says("Put the old values back")
		expectOld()

		master.Proxy.SetJudge(func(words []string) testbed.Verdict {
			if slices.Equal(words, []string{"CONFIG", "SET", "maxmemory-samples", "9"}) {
				words[3] = "8"
			}
			return testbed.Altered
		})
		run(t, "maxmemory-samples=9").exits(1).says(`reads "8"`)
		expectOld()
		expectEqual(t, strings.Contains(configFile(t, c.Replicas[0]), "maxmemory-samples"), false)
	})
	t.Run("interrupted after the first node", func(t *testing.T) {
		client, s := c.Observe()
		plan, err := settings.NewPlan([]settings.Pair{{Name: "hz", Value: "20"}}, settings.ReadAll(t.Context(), client, s.Nodes, "hz"))
		testbed.Must(t, err)
		ctx, interrupt := context.WithCancel(t.Context())
		defer interrupt()
		result, err := settings.Runner{Client: client, LogIn: func(context.Context, *cluster.Node) error {
			interrupt()
			return nil
		}}.Run(ctx, plan)
		if !errors.Is(err, context.Canceled) || len(settings.With(result.Changes, settings.Restored)) != 1 {
			t.Fatalf("want one node restored, got %+v, %v", result, err)
		}
		expectSetting(t, "hz", "10", all...)
	})
	t.Run("killed at each step", func(t *testing.T) {
		args := []string{"maxmemory=1gb", "hash-max-listpack-entries=64", "save=", "hz=1000"}
		rcmUntil(t, c, master, nthCommand{"CONFIG SET", 1}, killBefore, set(args...)...).exits(-1)
		expectSetting(t, "maxmemory", "1073741824", c.Replicas...)
		rcmUntil(t, c, master, nthCommand{"CONFIG REWRITE", 1}, killBefore, set(args...)...).exits(-1)
		run(t, args...).ok().says("maxmemory is 1073741824 on 4 nodes, and saved on 4", `reads back as "500"`)
		expectSetting(t, "hash-max-ziplist-entries", "64", all...)
		expectEqual(t, strings.Contains(configFile(t, master), "maxmemory 1gb"), true)
	})
	t.Run("by role", func(t *testing.T) {
		run(t, "slave-priority=7", "--only-replicas").ok()
		expectSetting(t, "replica-priority", "7", c.Replicas...)
		expectSetting(t, "replica-priority", "100", c.Masters...)
	})
	t.Run("a newcomer", func(t *testing.T) {
		setUser(t, all, "app", ">hunter2")
		rcm(t, "add-node", c.Spare[0].Addr(), c.Addr(), "--dry-run").ok().says("Copy 1 ACL user to it: app", `maxmemory is "0", not "1073741824"`)
	})
	writer.Verify()

	c.Replicas[0].Kill()
	run(t, "hz=20").exits(1).says(c.Replicas[0].Addr(), "nothing was changed")
	rcm(t, "config", "get", c.Addr(), "hz").exits(1).says("500  (3 nodes)", c.Replicas[0].Addr())
}

func TestConfigAndUsersAcrossVersions(t *testing.T) {
	t.Parallel()
	servers := []*testbed.Server{testbed.Start(t, testbed.Spec{}), testbed.Start(t, testbed.Spec{Binary: testbed.OlderBinary(t)})}
	c := testbed.Form(t, servers, nil, nil)
	setUser(t, servers, "app", ">old", "~app:*", "+@read", "+set")
	check(t, c.Addr()).lacks("users-differ")
	rcm(t, "config", "set", c.Addr(), "zset-max-listpack-entries=9", "client-output-buffer-limit=replica 1gb 0 0", "notify-keyspace-events=KEA", "--save").ok().omits("warning")
	for _, setting := range decode[ignored, struct {
		Settings []struct {
			Name    string
			Lacking []ignored
		}
	}](rcm(t, "config", "get", c.Addr(), "--json").ok()).Result.Settings {
		if len(setting.Lacking) > 0 {
			rcm(t, "config", "set", c.Addr(), setting.Name+"=1", "--dry-run").omits("Try ")
			break
		}
	}
}
