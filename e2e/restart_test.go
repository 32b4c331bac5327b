package e2e

import (
	"bufio"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// supervisor restarts a cluster's servers when rcm's command asks it to.
type supervisor struct {
	t         *testing.T
	c         *testbed.Cluster
	dir       string
	requests  chan string
	exitCodes *os.File
	restarted []*testbed.Server
	since     []string // continues the last run
}

func newSupervisor(t *testing.T, c *testbed.Cluster) *supervisor {
	s := &supervisor{t: t, c: c, dir: t.TempDir(), requests: make(chan string, 100)}
	open := func(name string) *os.File {
		testbed.Must(t, syscall.Mkfifo(filepath.Join(s.dir, name), 0o600))
		file, err := os.OpenFile(filepath.Join(s.dir, name), os.O_RDWR, 0)
		testbed.Must(t, err)
		t.Cleanup(func() { testbed.Must(t, file.Close()) })
		return file
	}
	s.exitCodes = open("codes")
	lines := bufio.NewScanner(open("requests"))
	go func() {
		for lines.Scan() {
			s.requests <- lines.Text()
		}
	}()
	return s
}

// wipe restarts a server that keeps nothing on disk. It fails the test for a master.
func (s *supervisor) wipe(server *testbed.Server) (exitCode int) {
	if server.Running() && !server.Slots().IsZero() {
		s.t.Fatalf("%s was to be restarted as a master", server)
	}
	server.Kill()
	server.DeleteData()
	server.Upgrade()
	s.restarted = append(s.restarted, server)
	return 0
}

func (s *supervisor) command(args ...string) *process {
	exec := `echo "$RCM_NODE_ID $RCM_NODE_HOST:$RCM_NODE_PORT" >requests; read code <codes; echo "said the command"; exit $code`
	p := command(s.t, slices.Concat([]string{"restart", strings.Join(testbed.Addrs(s.c.Members()...), ","), "--exec", exec}, args)...)
	p.Dir = s.dir
	return p
}

// serve runs rcm, and lets act stand for its command.
func (s *supervisor) serve(p *process, act func(*testbed.Server) (exitCode int)) result {
	s.t.Helper()
	ended := make(chan struct{})
	p.start()
	go func() {
		_ = p.Wait() // the result has the exit code
		close(ended)
	}()
	for {
		select {
		case request := <-s.requests:
			i := slices.IndexFunc(s.c.Members(), func(server *testbed.Server) bool { return request == fmt.Sprint(server.ID, " ", server) })
			if i < 0 {
				s.t.Fatalf("the command was run for %q", request)
			}
			if code := act(s.c.Members()[i]); code >= 0 {
				fmt.Fprintln(s.exitCodes, code)
			}
		case <-ended:
			r := p.wait()
			s.since = strings.Fields(regexp.MustCompile(`--since \S+( --masters \S+)?`).FindString(r.stderr))
			return r
		}
	}
}

// expectAsBefore checks the roles, and that these servers were restarted, each once.
func (s *supervisor) expectAsBefore(restarted ...*testbed.Server) {
	s.t.Helper()
	expectSettled(s.t, s.c.Members()...)
	for i, replica := range s.c.Replicas {
		expectReplicaOf(s.t, replica, s.c.Masters[i%len(s.c.Masters)])
	}
	if got, want := slices.Sorted(slices.Values(testbed.Addrs(s.restarted...))), slices.Sorted(slices.Values(testbed.Addrs(restarted...))); !slices.Equal(got, want) {
		s.t.Fatalf("restarted %v, want %v", got, want)
	}
	s.restarted = nil
}

// loaded returns a cluster with keys and a writer, and the function that checks both.
func loaded(t *testing.T, c *testbed.Cluster) (verify func()) {
	c.Load(500, 20)
	want, keys := c.Contents(), make([]string, 500)
	for i := range keys {
		keys[i] = fmt.Sprint(testbed.WriterPrefix, i)
	}
	writer := c.StartHardyWriter(1, keys)
	return func() {
		t.Helper()
		want.Expect(t, writer.Verify())
	}
}

func TestRestartLosesNoKeyOfNodesWithoutDisks(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 3, Replicas: 1})
	verify, s := loaded(t, c), newSupervisor(t, c)
	// No sync would begin within the test's time if rcm waited for this. It is as a killed run leaves it.
	skipsDelay := testbed.Version(t).AtLeast(7, 0)
	if skipsDelay {
		c.Masters[0].Must("CONFIG", "SET", "repl-diskless-sync-max-replicas", 1_003_600)
	}

	rcm(t, "restart", c.Addr()).exits(2).says("--exec")
	rcm(t, "restart", c.Addr(), "--exec", "true", "--since", "2026-01-01 10:00").exits(2).says("zone")
	s.serve(s.command("--dry-run"), s.wipe).ok().says("fail it over, restart it, and promote it again")
	s.serve(s.command(), func(server *testbed.Server) int {
		if skipsDelay && len(s.restarted) <= len(c.Replicas) && !slices.Contains(s.restarted, c.Masters[0]) {
			expectSetting(t, "repl-diskless-sync-delay", "3600", c.Masters[0])
			expectSetting(t, "repl-diskless-sync-max-replicas", "0", c.Masters[0])
		}
		if slices.Contains(c.Masters, server) && len(s.restarted) < len(c.Replicas) {
			t.Errorf("%s came before a replica", server)
		}
		return s.wipe(server)
	}).ok().says("Restarted 6 nodes")
	s.expectAsBefore(c.Members()...)
	verify()
}

func TestRestartUpgrades(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Spec: testbed.Spec{Binary: testbed.OlderBinary(t)}, Masters: 2, Replicas: 2})
	verify, s := loaded(t, c), newSupervisor(t, c)

	// One replica's upgrade has not taken, and it could not sync from the other.
	stuck := c.Replicas[0]
	s.serve(s.command(c.Masters[0].Addr(), c.Replicas[2].Addr()), s.wipe).exits(1).says("upgrade " + stuck.Addr() + " first")
	s.serve(s.command(s.since...), s.wipe).ok()
	s.expectAsBefore(c.Members()...)
	for _, server := range c.Members() {
		if got := versionOf(server); got != testbed.Version(t) {
			t.Errorf("%s runs %s", server, got)
		}
	}
	verify()
}

// Newer servers replicate HINCRBYFLOAT as HSETEX, which the old master skips once it is a replica.
func TestRestartUpgradeBringsBackNoStaleRDBFile(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Spec: testbed.Spec{Binary: testbed.OlderBinary(t)}, Masters: 1, Replicas: 1})
	s, master, replica := newSupervisor(t, c), c.Masters[0], c.Replicas[0]
	// A field that exists already leaves the number of keys the same.
	master.Must("HSET", "hash", "field", 0)
	beforePause := atCommand(t, master, "CLIENT PAUSE", func() testbed.Verdict {
		_, _ = replica.Pipelined(t.Context(), func(p redis.Pipeliner) error { // a failure shows in the count
			p.HIncrByFloat(t.Context(), "hash", "field", 1)
			return p.Do(t.Context(), "WAIT", 1, testbed.MaxWait.Milliseconds()/2).Err()
		})
		return testbed.Pass
	})
	s.serve(s.command(beforePause), func(server *testbed.Server) int {
		if server == master {
			replica.Must("HINCRBYFLOAT", "hash", "field", 1)
		}
		server.SaveRDB()
		server.Upgrade()
		return 0
	}).ok()
	expectReplicaOf(t, replica, master)
	got, _ := master.HGet(t.Context(), "hash", "field").Int64()
	wantCount(t, "increments", got, 2)
}

func TestRestartStopsAtAFaultyCommandAndGoesOn(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 1, Replicas: 2})
	verify, s := loaded(t, c), newSupervisor(t, c)
	master, first := c.Masters[0], (*testbed.Server)(nil)
	resume := func(act func(*testbed.Server) int, args ...string) result {
		t.Helper()
		r := s.serve(s.command(append(args, s.since...)...), act)
		if owners := c.Owners(); len(owners) != 1 || owners[0].Field("cluster_state") != "ok" || len(s.since) == 0 {
			t.Fatalf("want a cluster that serves, and a way to continue, but %s", r)
		}
		return r
	}
	resume(func(*testbed.Server) int { return -1 }, "--exec-timeout", "1s").exits(1).says("did not end within 1s")
	resume(func(*testbed.Server) int { return 0 }, "--settle-timeout", "1s", "--exec-timeout", "1m").exits(1).says("has not restarted")
	resume(func(server *testbed.Server) int {
		first = server
		return s.wipe(c.Replicas[1-slices.Index(c.Replicas, server)])
	}).exits(1).says("has restarted, though the command was for " + first.Addr())
	// It leaves the node stopped: first a replica, and then the master.
	for _, victim := range []*testbed.Server{first, master} {
		resume(func(server *testbed.Server) int {
			if server != victim {
				return s.wipe(server)
			}
			server.Kill()
			return 3
		}).exits(1).says("exit status 3", "said the command")
	}
	resume(s.wipe).ok()
	s.expectAsBefore(c.Members()...)
	verify()
}

func TestRestartSurvivesAKillAtEachStep(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 1, Replicas: 1})
	verify, s := loaded(t, c), newSupervisor(t, c)
	master, replica := c.Masters[0], c.Replicas[0]
	killedInCommand := func(act func(*testbed.Server) int, args ...string) {
		t.Helper()
		p := s.command(append(args, s.since...)...)
		s.serve(p, func(server *testbed.Server) int {
			testbed.Must(t, p.Process.Kill())
			return act(server)
		}).exits(-1)
		awaitUnlocked(t, c)
	}
	killedAtFailover := func(server *testbed.Server, verdict testbed.Verdict) {
		t.Helper()
		p := s.command(s.since...)
		s.serve(killAt(p, "CLUSTER FAILOVER", verdict, server), s.wipe).exits(-1)
		awaitUnlocked(t, c)
	}
	nothing := func(*testbed.Server) int { return 0 }

	killedInCommand(nothing)
	killedInCommand(s.wipe)
	killedAtFailover(replica, testbed.CutBefore)
	killedAtFailover(replica, testbed.CutAfter)
	awaitTrue(t, "the master has not stepped down", func() bool { return master.Field("role") == "slave" })
	killedInCommand(nothing)
	killedInCommand(s.wipe)
	killedAtFailover(master, testbed.CutBefore)
	s.serve(s.command(s.since...), s.wipe).ok()
	s.serve(s.command(s.since...), s.wipe).ok().says("No node is left")
	s.expectAsBefore(master, replica)
	verify()
}

// killAt has rcm killed when it sends one of the servers a command that begins with the words.
func killAt(p *process, words string, verdict testbed.Verdict, servers ...*testbed.Server) *process {
	for _, server := range servers {
		p.Args = append(p.Args, atCommand(p.t, server, words, func() testbed.Verdict {
			<-p.started
			_ = p.Process.Kill() // another proxy may have done so
			return verdict
		}))
	}
	return p
}

func TestRestartWaitsForTheCommandOfAKilledRun(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 1, Replicas: 1})
	verify, s, master := loaded(t, c), newSupervisor(t, c), c.Masters[0]
	killed := s.command(master.Addr())
	s.serve(killed, func(*testbed.Server) int {
		testbed.Must(t, killed.Process.Kill())
		return -1
	})
	awaitUnlocked(t, c)
	next := (&follower{process: s.command(append(s.since, master.Addr())...)}).listen().await("still restarting " + master.Addr())
	fmt.Fprintln(s.exitCodes, s.wipe(master))
	next.wait().ok()
	s.expectAsBefore(master)
	verify()
}

func TestRestartOfAShardWithoutAReplica(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 1})
	c.Load(100, 10)
	s, server, want := newSupervisor(t, c), c.Masters[0], c.Contents()
	crash := func(*testbed.Server) int {
		server.Restart()
		server.Must("CONFIG", "SET", "save", "3600 1") // as its config file would
		return 0
	}
	s.serve(s.command("--allow-downtime"), crash).exits(1).says("would lose its keys")
	server.Must("CONFIG", "SET", "save", "3600 1")
	s.serve(s.command(), crash).exits(1).says("--allow-downtime")
	// A write just before the crash must not be acknowledged.
	s.serve(s.command("--allow-downtime"), func(server *testbed.Server) int {
		late := make(chan error)
		go func() { late <- server.Set(t.Context(), "late", 1, 0).Err() }()
		awaitTrue(t, "the write is not held", func() bool { return server.Field("blocked_clients") == "1" })
		if crash(server); <-late == nil {
			t.Error("the write has succeeded")
		}
		return 0
	}).ok()
	want.Expect(t, c.Contents())
	if !server.Slots().Equal(cluster.AllSlots()) {
		t.Errorf("it has the slots %s", server.Slots())
	}
}
