// Package inspect asks many nodes at once: for their slow logs, or with a command that the user gives.
package inspect

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Answer is one node's reply to a command.
type Answer struct {
	Node *cluster.Node
	cluster.Reply
}

// Call runs a command on every given node, and returns the answers in their order.
func Call(ctx context.Context, client *cluster.Client, nodes []*cluster.Node, command cluster.Command) []Answer {
	return cluster.AskAll(nodes, func(node *cluster.Node) Answer {
		conn := client.Conn(node)
		if nodestate.Of(node) == nodestate.Busy && EndsScript(command) { // a busy node would fail the check of its ID
			conn = client.Dial(node.Address)
		}
		reply := conn.Do(ctx, command...)
		// A server that shuts down hangs up instead of replying.
		if strings.EqualFold(command[0], "SHUTDOWN") && node.Reachable() && errors.Is(reply.Err, io.EOF) {
			reply = cluster.Reply{}
		}
		return Answer{node, reply}
	})
}

// EndsScript reports whether a command kills a running script or function.
func EndsScript(command cluster.Command) bool {
	return startsWith(command, "SCRIPT", "KILL") || startsWith(command, "FUNCTION", "KILL")
}

// Destroys reports whether a command empties, stops or resets the node that runs it.
func Destroys(command cluster.Command) bool {
	return startsWith(command, "FLUSHALL") || startsWith(command, "FLUSHDB") ||
		startsWith(command, "SHUTDOWN") || startsWith(command, "CLUSTER", "RESET")
}

// Forgets reports whether a command is CLUSTER FORGET for the node, which is either dead or refuses to forget itself.
func Forgets(command cluster.Command, node *cluster.Node) bool {
	return len(command) == 3 && startsWith(command, "CLUSTER", "FORGET") && command[2] == string(node.ID)
}

func startsWith(command cluster.Command, words ...string) bool {
	return slices.EqualFunc(command[:min(len(command), len(words))], words, strings.EqualFold)
}

// Redacted returns a command with its passwords masked.
func Redacted(command cluster.Command) cluster.Command {
	shown := slices.Clone(command)
	afterAuth := false
	for i := 1; i < len(command); i++ {
		previous := strings.ToLower(command[i-1])
		afterAuth = afterAuth || previous == "auth" || previous == "auth2"
		var secret bool
		switch {
		case startsWith(command, "AUTH"), startsWith(command, "HELLO"):
			secret = afterAuth
		case startsWith(command, "MIGRATE"):
			secret = previous == "auth" || previous == "auth2" || i > 1 && strings.EqualFold(command[i-2], "auth2")
		case startsWith(command, "CONFIG", "SET"):
			secret = i%2 == 1 && compat.SecretSetting(previous)
		case startsWith(command, "ACL", "SETUSER"):
			secret = strings.IndexAny(command[i], "><#!") == 0
		}
		if secret {
			shown[i] = "***"
		}
	}
	return shown
}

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
	// Threshold, in microseconds, is read only if there are no entries. It is negative if the log is off, and nil if unknown.
	Threshold *int64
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

func slowlogThreshold(ctx context.Context, conn cluster.Conn) *int64 {
	const slowerThan, maxLength = "slowlog-log-slower-than", "slowlog-max-len"
	switch settings, err := conn.Config(ctx, slowerThan, maxLength); {
	case err != nil || settings[slowerThan] == "":
		return nil
	case settings[maxLength] == "0":
		return new(int64(-1))
	default:
		return new(settings.Int(slowerThan))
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
