package e2e

import (
	"errors"
	"regexp"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/rcm-cli/rcm/internal/testbed"
)

// affliction makes a node answer with an error, until the function that it returns.
type affliction struct {
	says  string
	start func(*testing.T, *testbed.Server) (end func())
}

var (
	loading = affliction{"is loading its data", func(t *testing.T, server *testbed.Server) func() {
		testbed.Needs(t, "a way to load slowly", testbed.Version(t).AtLeast(7, 0))
		server.Must("SAVE")
		server.Must("CONFIG", "SET", "key-load-delay", 100_000, "loading-process-events-interval-bytes", 1024)
		server.Must("CONFIG", "REWRITE")
		server.Reload()
		testbed.Eventually(t, func() error { return expectField(server, "loading", "1") })
		return func() { server.Must("CONFIG", "SET", "key-load-delay", 0) }
	}}
	busy = affliction{"is busy with a script", func(t *testing.T, server *testbed.Server) func() {
		server.Must("CONFIG", "SET", "lua-time-limit", 10)
		go server.Eval(t.Context(), "while true do end", nil)
		awaitTrue(t, "the script has not begun", func() bool { return redis.HasErrorPrefix(server.Ping(t.Context()).Err(), "BUSY") })
		return func() { server.Must("SCRIPT", "KILL") }
	}}
	lockedOut = affliction{"refuses rcm", func(t *testing.T, server *testbed.Server) func() {
		conn := server.Conn() // it stays logged in
		testbed.Must(t, conn.ConfigSet(t.Context(), "requirepass", "another").Err())
		return func() {
			conn.Auth(t.Context(), "another")
			testbed.Must(t, errors.Join(conn.ConfigSet(t.Context(), "requirepass", "").Err(), conn.Close()))
		}
	}}
)

// bulky values keep a loading server answering, which it does once for each kilobyte.
const bulky = 1100

// Guarantee: a command waits for a node that is loading or busy.
func TestCommandsWaitForANodeThatIsLoadingOrBusy(t *testing.T) {
	t.Parallel()
	for name, a := range map[string]affliction{"loading": loading, "busy": busy} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Replicas: 1, Spec: withoutFailover()})
			c.Load(4000, bulky)
			want, master, replica := c.Contents(), c.Masters[1], c.Replicas[0]
			awaited := func(node *testbed.Server, args ...string) result {
				t.Helper()
				testbed.Settle(t, c.Members()...)
				end := a.start(t, node)
				if r := check(t, c.Addr()); node == master {
					r.says(a.says).omits("--fix-with", "--forget-dead", "cannot be reached")
				}
				r := command(t, args...).background()
				r.awaitWords(a.says)
				end()
				return r.wait().ok()
			}

			awaited(master, "fix", c.Addr(), "--fix-with-unreachable-masters", "--forget-dead", "--yes")
			expectCounts(t, c.Masters, 8192, 8192)
			awaited(master, "reshard", master.Addr(), "--to", master.Addr(), "--slot-range", "0-9", "--yes")
			awaited(replica, "del-node", c.Addr(), replica.Addr()).omits("does not answer")
			expectBlank(t, replica)
			want.Expect(t, c.Contents())
		})
	}
}

func TestANodeThatStaysBusyIsRefusedWithTheCause(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Replicas: 1})
	busy.start(t, c.Masters[1])
	rcm(t, "info", c.Addr()).says("busy").omits("no answer")
	rcm(t, "del-node", c.Addr(), c.Replicas[0].Addr(), "--settle-timeout", "1").exits(1).says(c.Masters[1].Addr()+" is busy", "SCRIPT KILL")
	rcm(t, "call", c.Addr(), "SCRIPT", "KILL").says("NOTBUSY").omits("Waiting") // from the others
	testbed.Eventually(t, func() error { return c.Masters[1].Ping(t.Context()).Err() })
	expectReplicaOf(t, c.Replicas[0], c.Masters[0])
}

// Guarantee: a node that refuses the login stops the command.
func TestANodeThatRefusesTheLoginIsNotTakenForDead(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 3, Replicas: 1, Spare: 1})
	for _, node := range []*testbed.Server{c.Masters[2], c.Replicas[2]} {
		before, end := ownership(c), lockedOut.start(t, node)
		check(t, c.Addr()).says(node.Addr(), lockedOut.says, "the login was refused").omits("--fix-with", "--forget-dead", "cannot be reached")
		for _, args := range [][]string{
			{"fix", c.Addr(), "--fix-with-unreachable-masters", "--forget-dead", "--yes"},
			{"del-node", c.Addr(), node.Addr()},
			{"del-node", c.Addr(), c.Replicas[0].Addr()},
			{"add-node", c.Spare[0].Addr(), c.Addr()},
			{"failover", c.Addr(), c.Masters[2].Addr()},
			{"spread", c.Addr()},
			{"rebalance", c.Addr(), "--weight", c.Addr() + "=2"},
		} {
			rcm(t, args...).exits(1).says(node.Addr()+" "+lockedOut.says, "NOAUTH")
		}
		end()
		expectEqual(t, ownership(c), before)
		testbed.Settle(t, c.Members()...)
	}
}

func TestAClusterThatCannotSaveCanBeBackedUp(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 1})
	c.Load(1000, 10)
	cannotSave.start(t, c.Masters[0])
	other := testbed.NewCluster(t, testbed.Layout{Masters: 1})
	rcm(t, "import", other.Addr(), "--from", c.Addr(), "--yes").ok()
	c.Contents().Expect(t, other.Contents())
	// On a full disk, only a diskless sync can work, and Redis 7 has it by default.
	c.Masters[0].Must("CONFIG", "SET", "repl-diskless-sync", "yes")
	rcm(t, "backup", c.Addr(), t.TempDir()).ok()
}

func TestASlowAnswerAtThePromptOutlastsAnIdleTimeout(t *testing.T) {
	t.Parallel()
	site := setup{tls: true}.prepare(t, testbed.Spec{})
	servers := site.start(4)
	c := testbed.Form(t, servers[:2], nil, servers[2:])
	term := site.command("del-node", c.Addr(), c.Replicas[0].Addr()).atTerminal().expect("Remove this node?")
	for _, server := range servers {
		awaitTrue(t, server.Addr()+" has not closed rcm's connection", func() bool {
			return !regexp.MustCompile(`flags=N .*cmd=(info|cluster|config|pubsub)`).MatchString(server.Must("CLIENT", "LIST"))
		})
	}
	term.press("y" + keyEnter).wait().ok()
	expectBlank(t, c.Replicas[0])
}
