// Package sandbox runs Redis and Valkey servers as local processes.
package sandbox

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	startTimeout = 30 * time.Second
	pollInterval = 5 * time.Millisecond
	configFile   = "server.conf"
	logFile      = "server.log"
)

// FindServer returns the absolute path of the given binary, or else of an installed redis-server or valkey-server.
func FindServer(given string) (string, error) {
	if given != "" {
		path, err := exec.LookPath(given)
		if err != nil {
			return "", fmt.Errorf("cannot run the server: %w", err)
		}
		return filepath.Abs(path)
	}
	// Cron's PATH lacks the places where source builds and Homebrew install.
	for _, dir := range []string{"", "/usr/bin/", "/usr/local/bin/", "/opt/homebrew/bin/"} {
		for _, name := range []string{"redis-server", "valkey-server"} {
			if path, err := exec.LookPath(dir + name); err == nil {
				return filepath.Abs(path)
			}
		}
	}
	return "", errors.New("found neither redis-server nor valkey-server; install one, or name it with --server")
}

// Spec describes a server. It keeps nothing on disk unless Config says so.
type Spec struct {
	Binary  string
	Dir     string // made if it is missing
	Address cluster.Address
	Config  []string // lines of configuration, which override the defaults
}

// Server is a running server.
type Server struct {
	Process *os.Process
	spec    Spec
	exited  chan struct{}
}

// Start writes the configuration, starts a server and waits until it listens.
// On Linux the server dies with this process.
func Start(ctx context.Context, spec Spec) (*Server, error) {
	if err := spec.writeConfig(); err != nil {
		return nil, err
	}
	return launch(ctx, spec, tieToParent)
}

// Restart starts a stopped server again, on the files that it left.
func (s *Server) Restart(ctx context.Context) (*Server, error) {
	return launch(ctx, s.spec, tieToParent)
}

func (spec Spec) writeConfig() error {
	if err := os.MkdirAll(spec.Dir, 0o700); err != nil {
		return err
	}
	lines := append([]string{
		"bind " + spec.Address.Host,
		"port " + strconv.Itoa(spec.Address.Port),
		`save ""`,
		"appendonly no",
	}, spec.Config...)
	return os.WriteFile(filepath.Join(spec.Dir, configFile), []byte(strings.Join(lines, "\n")+"\n"), 0o600)
}

func launch(ctx context.Context, spec Spec, prepare func(*exec.Cmd)) (*Server, error) {
	// Otherwise another process on the port would be mistaken for the new server.
	if listens(ctx, spec.Address) {
		return nil, fmt.Errorf("%s is in use", spec.Address)
	}
	log, err := os.OpenFile(filepath.Join(spec.Dir, logFile), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	defer log.Close()

	command := exec.CommandContext(context.WithoutCancel(ctx), spec.Binary, "./"+configFile)
	command.Dir, command.Stdout, command.Stderr = spec.Dir, log, log
	prepare(command)
	if err := command.Start(); err != nil {
		return nil, fmt.Errorf("cannot run the server: %w", err)
	}
	server := &Server{spec: spec, Process: command.Process, exited: make(chan struct{})}
	go func() {
		_ = command.Wait() // the log says why it ended
		close(server.exited)
	}()
	if err := server.awaitListening(ctx); err != nil {
		server.Stop()
		return nil, err
	}
	return server, nil
}

func (s *Server) awaitListening(ctx context.Context) error {
	return poll.Schedule{Interval: pollInterval}.Retry(ctx, func(waited time.Duration) (bool, error) {
		switch {
		case listens(ctx, s.spec.Address):
			return false, nil
		case s.HasExited():
			return false, fmt.Errorf("the server for %s stopped at once: %s", s.spec.Address, s.LastWords())
		case waited > startTimeout:
			return false, fmt.Errorf("the server for %s did not listen within %v: %s", s.spec.Address, startTimeout, s.LastWords())
		}
		return true, nil
	})
}

// HasExited reports whether the server's process has ended.
func (s *Server) HasExited() bool {
	select {
	case <-s.exited:
		return true
	default:
		return false
	}
}

func listens(ctx context.Context, address cluster.Address) bool {
	socket, err := (&net.Dialer{Timeout: time.Second}).DialContext(ctx, "tcp", address.String())
	return err == nil && socket.Close() == nil
}

// Stop kills the server and waits for its end. Its files stay.
func (s *Server) Stop() {
	_ = s.Process.Kill() // fails only if it has ended already
	<-s.exited
}

var (
	logStamp = regexp.MustCompile(`^\d+:[A-Z] \d+ \w+ \d+ [\d:.]+ [-.*#] `)
	// Most servers log kernel tuning advice at startup. It never explains an exit.
	routineLine = regexp.MustCompile(`^(WARNING.*(overcommit|Huge Pages|TCP backlog)|Server initialized)`)
	// The report of a crash or of a bad RDB file is long, and the reason comes before it.
	reportStart = regexp.MustCompile(`^(\[offset 0\] Checking RDB file|--- RDB ERROR DETECTED|=== \w+ BUG REPORT START)`)
)

// Log returns all that the server has logged.
func (s *Server) Log() string {
	text, err := os.ReadFile(filepath.Join(s.spec.Dir, logFile))
	if err != nil {
		return err.Error()
	}
	return string(text)
}

// OpenLog is for a log that may be too long to read at once.
func (s *Server) OpenLog() (*os.File, error) { return os.Open(filepath.Join(s.spec.Dir, logFile)) }

// LastWords returns, as one line, the last messages of the log that can explain why the server stopped.
func (s *Server) LastWords() string { return logTail(s.Log()) }

func logTail(log string) string {
	const most = 3
	var messages []string
	for line := range strings.Lines(strings.TrimSpace(log)) {
		message := logStamp.ReplaceAllString(strings.TrimSpace(line), "")
		if start := reportStart.FindString(message); start != "" {
			if strings.Contains(start, "BUG") {
				messages = append(messages, "it crashed")
			}
			break
		}
		if routineLine.MatchString(message) {
			messages = nil // what came before did not stop the server either
		} else if message != "" {
			messages = append(messages, strings.TrimSuffix(message, "."))
		}
	}
	if len(messages) == 0 {
		return "its log gives no reason"
	}
	return strings.Join(messages[max(0, len(messages)-most):], " | ")
}

const (
	busPortOffset = 10000
	// These ports and their bus ports are below the ephemeral range, and the two sets do not overlap.
	firstFreePort, freePorts = 12000, 10000
)

// ReservePort finds a loopback port that is free, and whose bus port is too. No other call, in any
// process, returns it until the reservation is closed.
func ReservePort(ctx context.Context) (port int, reservation io.Closer, err error) {
	for range 200 {
		port := firstFreePort + rand.N(freePorts) //nolint:gosec // any port will do
		if reservation := Reserve(ctx, port); reservation != nil {
			return port, reservation, nil
		}
	}
	return 0, nil, errors.New("found no free port on 127.0.0.1")
}

// Reserve returns nil if the port is taken. It binds the same number on UDP, which leaves TCP free for the server.
func Reserve(ctx context.Context, port int) io.Closer {
	lock, err := (&net.ListenConfig{}).ListenPacket(ctx, "udp", loopback(port))
	if err != nil {
		return nil
	}
	if !isFree(ctx, port) || !isFree(ctx, port+busPortOffset) {
		_ = lock.Close() // nothing was written
		return nil
	}
	return lock
}

func isFree(ctx context.Context, port int) bool {
	// A child that is forked meanwhile would keep the listener open until its exec.
	defer holdForks()()
	listener, err := (&net.ListenConfig{}).Listen(ctx, "tcp", loopback(port))
	return err == nil && listener.Close() == nil
}

func loopback(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }
