package e2e

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rcm-cli/rcm/internal/testbed"
)

func TestSlowlogMergesMasksAndNamesFailures(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 1, Replicas: 1, Spec: testbed.Spec{Config: []string{"slowlog-log-slower-than 60000000"}}})
	master, replica := c.Masters[0], c.Replicas[0]
	rcm(t, "slowlog", c.Addr()).ok().says("empty on every node", "60.0 s")

	record := func(server *testbed.Server, commands ...[]any) {
		server.Must("CONFIG", "SET", "slowlog-log-slower-than", 0)
		for _, command := range commands {
			server.Do(t.Context(), command...) // a command that fails is logged too
		}
		server.Must("CONFIG", "SET", "slowlog-log-slower-than", -1)
	}
	replica.Must("CONFIG", "SET", "slowlog-max-len", 0)
	record(master, []any{"AUTH", "hunter2"}, []any{"HELLO", 2, "AUTH", "user", "hunter2"}, []any{"CONFIG", "SET", "module-api-key", "hunter2"},
		[]any{"MIGRATE", replica.Address.Host, replica.Address.Port, "absent", 0, 1000, "AUTH", "hunter2"}, []any{"ACL", "SETUSER", "app", ">hunter2"},
		[]any{"SET", "esc\x1b[2J", strings.Repeat("v", 100), "EX", 99})
	rcm(t, "slowlog", c.Addr()).ok().omits("hunter2").says(`SET "esc\x1b[2J" `+strings.Repeat("v", 100), "MIGRATE", "turned off", replica.Addr())
	atTerminal(t, "slowlog", c.Addr()).wait().ok().says(`"esc\x1b[2J"`, "v... EX 99")

	replica.Must("CONFIG", "SET", "slowlog-max-len", 10)
	record(replica, []any{"ECHO", "newest"})
	type entry struct {
		Time    time.Time
		Command []string
	}
	log := decode[ignored, struct {
		Entries []entry
		More    bool
	}](rcm(t, "slowlog", c.Addr(), "--count", "4", "--json").ok().says("newest")).Result
	if len(log.Entries) != 4 || !log.More || !slices.IsSortedFunc(log.Entries, func(a, b entry) int { return b.Time.Compare(a.Time) }) {
		t.Errorf("got %+v", log)
	}

	replica.Kill()
	rcm(t, "slowlog", c.Addr()).exits(1).says("MIGRATE", "1 of 2 nodes", replica.Addr())
}
