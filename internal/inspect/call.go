// Package inspect asks many nodes at once: for their slow logs, or with a command that the user gives.
package inspect

import (
	"context"
	"errors"
	"io"
	"slices"
	"strings"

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
