package inspect

import (
	"cmp"
	"context"
	"slices"
	"strconv"
	"time"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// SlowCommand is one slow command.
type SlowCommand struct {
	Node       *cluster.Node
	ID         int64     // counts up on each node
	Time       time.Time // in whole seconds, by the node's clock
	Duration   time.Duration
	Command    cluster.Command // without passwords
	Client     string
	ClientName string

	turn int // among its node's entries of that second
}

// Slowlog is the newest entries of one node.
type Slowlog struct {
	Node    *cluster.Node
	Entries []SlowCommand
	// Threshold is read only if there are no entries. It is negative if the log is off, and nil if unknown.
	Threshold *time.Duration
	Err       error
}

// ReadSlowlog asks a node for its newest entries.
func ReadSlowlog(ctx context.Context, conn cluster.Conn, node *cluster.Node, count int) Slowlog {
	if !node.Reachable() {
		return Slowlog{Node: node, Err: node.Err}
	}
	reply := conn.Do(ctx, "SLOWLOG", "GET", strconv.Itoa(count))
	log := Slowlog{Node: node, Err: reply.Err}
	for _, item := range reply.Items() {
		var fields [6]cluster.Reply // a server may send fewer, or more
		copy(fields[:], item.Items())
		log.Entries = append(log.Entries, SlowCommand{
			Node: node, ID: fields[0].Int(), Time: time.Unix(fields[1].Int(), 0), Duration: time.Duration(fields[2].Int()) * time.Microsecond,
			Command: Redacted(fields[3].Strings()), Client: fields[4].Text(), ClientName: fields[5].Text(),
		})
	}
	if log.Err == nil && log.Entries == nil {
		log.Threshold = slowlogThreshold(ctx, conn)
	}
	return log
}

func slowlogThreshold(ctx context.Context, conn cluster.Conn) *time.Duration {
	const slowerThan, maxLength = "slowlog-log-slower-than", "slowlog-max-len"
	switch settings, err := conn.Config(ctx, slowerThan, maxLength); {
	case err != nil || settings[slowerThan] == "":
		return nil
	case settings[maxLength] == "0":
		return new(-time.Microsecond)
	default:
		return new(time.Duration(settings.Int(slowerThan)) * time.Microsecond)
	}
}

// MergeSlowlogs returns the entries of all logs, newest first. Within one second, the order of
// different nodes' entries is unknown, so they are interleaved, and a limit cuts all nodes alike.
func MergeSlowlogs(logs []Slowlog) []SlowCommand {
	all := []SlowCommand{}
	for _, log := range logs {
		turns := map[int64]int{}
		for _, entry := range log.Entries {
			entry.turn = turns[entry.Time.Unix()]
			turns[entry.Time.Unix()]++
			all = append(all, entry)
		}
	}
	slices.SortStableFunc(all, func(a, b SlowCommand) int { return cmp.Or(b.Time.Compare(a.Time), cmp.Compare(a.turn, b.turn)) })
	return all
}
