// Package testbed gives tests and benchmarks real servers and clusters. It
// sets them up and reads them back with go-redis, not with the code under test.
//
// The files:
//
//   - servers and clusters: server.go, cluster.go, restart.go, tls.go and password.go
//   - keys, and reading them back: data.go
//   - a client that checks its writes: writer.go, router.go and attempts.go
//   - faults and delays: proxy.go, upstream.go, freeze_unix.go and sleep_*.go
//   - deadlines on a fake clock: clock.go
//   - clusters that do not run: sketch.go and fake.go
//   - running tests: scenario.go, seed.go and artifacts.go
package testbed

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"

	"github.com/rcm-cli/rcm/internal/server/sandbox"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Spec describes a server. The zero value is an empty cluster node on 127.0.0.1.
type Spec struct {
	Binary     string // default: [Binary]
	Host       string // any loopback address
	Port       int    // default: a free one
	Standalone bool
	// Unannounced leaves it to the peers to tell the node its IP, as in a pod.
	Unannounced bool
	Password    string // for clients and for replication
	// DefaultRules are those of the default user, which is off if there is another.
	DefaultRules string
	User         string // has the password and every right, and the default user is off
	Config       []string
	TLS          *Certificate // the node's port, its bus and its replication speak TLS
	Proxied      bool         // the node announces its [Proxy] to clients and peers
}

// Server is a running server and a direct client for it.
type Server struct {
	*redis.Client
	Address cluster.Address // as announced
	ID      cluster.NodeID
	Dir     string
	Proxy   *Proxy // if the spec asked for one

	t       testing.TB
	spec    Spec
	listen  cluster.Address
	process *sandbox.Server
	excused string // the log up to a crash that the test expects
}

// Binary returns the server under test: RCM_TEST_SERVER, or the installed one. Under -short
// it skips the test.
func Binary(t testing.TB) string {
	t.Helper()
	if testing.Short() {
		t.Skip("needs a server")
	}
	binary, err := sandbox.FindServer(os.Getenv("RCM_TEST_SERVER"))
	if err != nil {
		t.Fatalf("%v; 'make test' installs one", err)
	}
	return binary
}

// Older returns RCM_TEST_OLDER_SERVER, a release before the server under test, or "".
func Older() string { return os.Getenv("RCM_TEST_OLDER_SERVER") }

// OlderBinary is [Older] for a test that is skipped without one.
func OlderBinary(t testing.TB) string {
	t.Helper()
	if Older() == "" {
		t.Skip("needs two versions of the server; 'make matrix' has them")
	}
	return Older()
}

// Version returns the version of the server under test.
func Version(t testing.TB) cluster.Version {
	t.Helper()
	output, err := exec.CommandContext(t.Context(), Binary(t), "--version").Output()
	number := regexp.MustCompile(`v=(\S+)`).FindSubmatch(output)
	if err != nil || number == nil {
		t.Fatalf("cannot read the server's version from %q: %v", output, err)
	}
	if strings.HasPrefix(string(output), "Redis") {
		return cluster.Info{"redis_version": string(number[1])}.Version()
	}
	return cluster.Info{"valkey_version": string(number[1])}.Version()
}

// Needs skips a test, and says why, unless the server under test has a feature.
func Needs(t testing.TB, feature string, has bool) {
	t.Helper()
	if !has {
		t.Skipf("%s lacks %s", Version(t), feature)
	}
}

// Port reserves a port, and its bus port, for the rest of the test.
func Port(t testing.TB) int {
	t.Helper()
	return Ports(t, 1)
}

// Ports is [Port] for a run of ports, of which it returns the first.
func Ports(t testing.TB, count int) int {
	t.Helper()
	const endOfPorts = 22000 // from here on, they are the bus ports of other tests
	for range 200 {
		first, reservation, err := sandbox.ReservePort(t.Context())
		Must(t, err)
		var held []io.Closer
		for reservation != nil {
			if held, reservation = append(held, reservation), nil; len(held) < count && first+len(held) < endOfPorts {
				reservation = sandbox.Reserve(t.Context(), first+len(held))
			}
		}
		release := func() { Must(t, list.Try(held, io.Closer.Close)) }
		if len(held) == count {
			t.Cleanup(release)
			return first
		}
		release()
	}
	t.Fatalf("found no %d free ports in a row", count)
	return 0
}

// Start runs a server until the test ends.
func Start(t testing.TB, spec Spec) *Server {
	t.Helper()
	logging.Disable()
	if spec.Port == 0 {
		spec.Port = Port(t)
	}
	listen := cluster.Address{Host: cmp.Or(spec.Host, "127.0.0.1"), Port: spec.Port}
	s := &Server{Address: listen, Dir: filepath.Join(t.TempDir(), "server"), t: t, spec: spec, listen: listen}
	if spec.Proxied {
		s.Proxy = newProxy(t, listen, spec.TLS)
		s.Address = s.Proxy.Address
	}
	s.launch()
	s.connect()
	t.Cleanup(func() {
		_ = s.Close() // a test may have closed it
		s.Kill()
		if _, report, crashed := strings.Cut(strings.TrimPrefix(s.process.Log(), s.excused), "BUG REPORT"); crashed {
			t.Errorf("%s crashed:\n%.4000s", s, report)
		}
		Keep(t, fmt.Sprintf("server-%s-%d.log", s.Address.Host, s.Address.Port), s.Log())
	})
	if !spec.Standalone {
		s.ID = cluster.NodeID(s.Must("CLUSTER", "MYID"))
	}
	return s
}

// longestIdle keeps the tests' own clients within a server's idle timeout.
const longestIdle = 300 * time.Millisecond

func (s *Server) connect() {
	s.Client = redis.NewClient(&redis.Options{
		Addr: s.listen.String(), Username: s.spec.User, Password: s.spec.Password, Protocol: 2, DisableIdentity: true, ConnMaxIdleTime: longestIdle,
		ReadTimeout: MaxWait, MaxRetries: -1, DialerRetries: 1, PoolSize: 64, TLSConfig: s.spec.TLS.clientConfig(),
	})
}

func (s *Server) launch() {
	s.t.Helper()
	process, err := sandbox.Start(context.Background(), sandbox.Spec{Binary: cmp.Or(s.spec.Binary, Binary(s.t)), Dir: s.Dir, Address: s.listen, Config: s.config()})
	Must(s.t, err)
	s.process = process
}

func (s *Server) config() []string {
	// Full syncs start at once.
	config := []string{"repl-diskless-sync-delay 0", "protected-mode no"}
	if !s.spec.Standalone {
		config = append(config, "cluster-enabled yes")
		switch {
		case s.Address.Host == "127.0.0.1": // connections between nodes come from there
		case s.spec.Unannounced && Version(s.t).AtLeast(7, 0):
			config = append(config, "bind-source-addr "+s.Address.Host)
		default:
			config = append(config, "cluster-announce-ip "+s.Address.Host)
		}
		if s.Proxy != nil {
			setting := "cluster-announce-port "
			if s.spec.TLS != nil {
				setting = "cluster-announce-tls-port "
			}
			config = append(config, setting+strconv.Itoa(s.Address.Port), "cluster-announce-bus-port "+strconv.Itoa(s.listen.Port+10000))
		}
	}
	if s.spec.TLS != nil {
		config = append(append(config, s.spec.TLS.Config(s.listen.Port)...), "port 0", "tls-cluster yes", "tls-replication yes")
	}
	if s.spec.User != "" {
		config = append(config, "user default off "+s.spec.DefaultRules, fmt.Sprintf("user %s on >%s ~* &* +@all", s.spec.User, s.spec.Password),
			"masteruser "+s.spec.User, "masterauth "+strconv.Quote(s.spec.Password))
	} else if s.spec.Password != "" {
		config = append(config, "requirepass "+strconv.Quote(s.spec.Password), "masterauth "+strconv.Quote(s.spec.Password))
	}
	return append(config, s.spec.Config...)
}

// StartSeveral runs count servers that do not know each other.
func StartSeveral(t testing.TB, count int, spec Spec) []*Server {
	t.Helper()
	servers := make([]*Server, count)
	for i := range servers {
		servers[i] = Start(t, spec)
	}
	return servers
}

// Addrs returns the servers' addresses, as arguments for rcm.
func Addrs(servers ...*Server) []string {
	addresses := make([]string, len(servers))
	for i, server := range servers {
		addresses[i] = server.Addr()
	}
	return addresses
}

// Addr returns the announced address.
func (s *Server) Addr() string { return s.Address.String() }

func (s *Server) String() string { return s.Addr() }

// Must runs a command, fails the test on an error, and returns the reply as text.
func (s *Server) Must(command ...any) string {
	s.t.Helper()
	reply, err := s.Do(context.Background(), command...).Result()
	if err != nil && err != redis.Nil { //nolint:errorlint // go-redis returns Nil itself
		s.t.Fatalf("%s: %.200q: %v", s, fmt.Sprintln(command...), err)
	}
	return fmt.Sprint(reply)
}

// Field returns a field of INFO or CLUSTER INFO, or "" if it cannot be read.
func (s *Server) Field(name string) string {
	ctx := context.Background()
	text := s.Info(ctx, "all").Val() + s.ClusterInfo(ctx).Val()
	for line := range strings.Lines(text) {
		if value, ok := strings.CutPrefix(line, name+":"); ok {
			return strings.TrimSpace(value)
		}
	}
	return ""
}

// View returns the node's own picture of the cluster. It waits for a node that
// is loading, as a master does soon after it has given away its last slot.
func (s *Server) View() *cluster.View {
	s.t.Helper()
	var nodes *redis.StringCmd
	Eventually(s.t, func() error {
		if nodes = s.ClusterNodes(context.Background()); redis.HasErrorPrefix(nodes.Err(), "LOADING") {
			return nodes.Err()
		}
		return nil
	})
	if err := nodes.Err(); err != nil {
		s.t.Fatalf("%s: CLUSTER NODES: %v", s, err)
	}
	view, err := cluster.ParseView(nodes.Val())
	Must(s.t, err)
	return view
}

// Slots returns the slots that the node claims.
func (s *Server) Slots() cluster.SlotSet { return s.View().Own().Slots }

// Log returns all that the server has logged.
func (s *Server) Log() string { return s.process.Log() }

// Kill ends the server as a crash would.
func (s *Server) Kill() { s.process.Stop() }

// ExcuseCrash reports whether the server has ended on the given assertion. That crash then does not fail the test.
func (s *Server) ExcuseCrash(assertion string) bool {
	if s.Running() || !strings.Contains(strings.TrimPrefix(s.Log(), s.excused), assertion) {
		return false
	}
	s.excused = s.Log()
	return true
}

// Running reports whether the server is still there. It tries the port too, since
// a server that has shut down refuses connections before its process is seen to end.
func (s *Server) Running() bool {
	if s.process.HasExited() {
		return false
	}
	socket, err := (&net.Dialer{Timeout: time.Second}).DialContext(context.Background(), "tcp", s.listen.String())
	if err != nil {
		return os.IsTimeout(err) // the backlog of a frozen server may be full
	}
	_ = socket.Close() // nothing was written
	return true
}

// MaxWait is how long a test waits for a condition, on a busy machine.
const MaxWait = 60 * time.Second

// Eventually waits until condition returns nil, and fails the test with its
// last error if it never does.
func Eventually(t testing.TB, condition func() error) {
	t.Helper()
	start := time.Now()
	for err := condition(); err != nil; err = condition() {
		if time.Since(start) > MaxWait {
			t.Fatalf("still not so after %v: %v", MaxWait, err)
		}
		time.Sleep(min(5*time.Millisecond+time.Since(start)/10, 100*time.Millisecond))
	}
}

// Must fails the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
