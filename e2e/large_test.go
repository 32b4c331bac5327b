package e2e

import (
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

func TestMoreNodesThanOpenFiles(t *testing.T) {
	t.Parallel()
	nodes := testbed.StartFakes(t, testbed.NewSketch(3, 399))
	limited := func(name string, args ...string) result {
		// Without -S the hard limit falls too, so the program cannot raise it again.
		script := []string{"-c", `ulimit -n 1024 && exec "$@"`, "sh", rcmPath, name, nodes[0].Address.String(), "--connect-timeout", "1m"}
		return newProcess(t, "sh", append(script, args...)...).run()
	}
	limited("check").ok().says("3 masters and 1,197 replicas").omits("unreachable", "too many open files")
	expectEqual(t, strings.Count(limited("call", "PING").ok().stdout, ": PONG\n"), 1200)
}

func TestAHundredNodesFitATerminal(t *testing.T) {
	t.Parallel()
	nodes := testbed.StartFakes(t, testbed.NewSketch(50, 1).Scattered())
	addr := nodes[0].Address.String()
	for _, args := range [][]string{{"info", addr}, {"check", addr}, {"locate", addr, "username"}, {"set-timeout", addr, "5000", "--dry-run"}} {
		args = append(args, "--connect-timeout", "1m") // one process plays all the nodes
		expectFitsTerminal(t, atTerminal(t, args...).wait().ok())
		expectFitsTerminal(t, command(t, args...).env("NO_COLOR=1").atTerminal().wait().ok())
	}
}
