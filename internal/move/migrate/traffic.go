package migrate

import (
	"context"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// CLIENT LIST would stall a server with more connections.
const maxClientsListed = 256

// housekeeping lists the commands of rcm, replicas and monitoring. None of them fails
// on an open slot.
var housekeeping = strings.Fields(`NULL acl asking auth client cluster command config dbsize dump exec function hello info latency memory
	migrate module multi ping psync pttl pubsub randomkey replconf restore-asking role scan select slowlog subscribe`)

func isHousekeeping(command string) bool {
	container, _, _ := strings.Cut(command, "|")
	return slices.Contains(housekeeping, container)
}

// traffic finds out whether an application uses a master's shard.
type traffic struct {
	master endpoint.Endpoint

	asked, seen bool
	calls       int64
}

// isIdle reports whether no application uses the shard: the master has run no
// application command since the first call, none of its connections last ran one, and
// nobody reads from its replicas. It reports false on the first call, and on any error.
func (t *traffic) isIdle(ctx context.Context) bool {
	if t.seen {
		return false
	}
	info, err := t.master.Conn.Info(ctx, "commandstats")
	var calls int64
	for field := range info {
		if name, isCommand := strings.CutPrefix(field, "cmdstat_"); isCommand && !isHousekeeping(name) {
			calls += info.IntPart(field, "calls")
		}
	}
	if t.seen = err != nil; !t.asked || t.seen {
		t.asked, t.calls = true, calls
		return false
	}
	t.seen = calls != t.calls || hasClient(ctx, t.master.Conn, ranApplicationCommand) ||
		slices.ContainsFunc(t.master.Replicas, func(replica endpoint.Endpoint) bool { return hasClient(ctx, replica.Conn, isReadOnly) })
	return !t.seen
}

// hasClient reports whether a field of CLIENT LIST matches, or the list cannot be had.
func hasClient(ctx context.Context, conn cluster.Conn, matches func(field string) bool) bool {
	info, err := conn.Info(ctx, "clients")
	if err != nil || info.Int("connected_clients") > maxClientsListed {
		return true
	}
	clients := conn.Do(ctx, "CLIENT", "LIST")
	return clients.Err != nil || slices.ContainsFunc(strings.Fields(clients.Text()), matches)
}

func ranApplicationCommand(field string) bool {
	command, found := strings.CutPrefix(field, "cmd=")
	return found && !isHousekeeping(command)
}

func isReadOnly(field string) bool {
	flags, found := strings.CutPrefix(field, "flags=")
	return found && strings.Contains(flags, "r")
}
