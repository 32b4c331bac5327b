// Package pipeline wraps commands in the others that they need: ASKING, MULTI and EXEC, or
// the CONFIG SET of a temporary setting.
package pipeline

import (
	"context"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Sender runs a pipeline on one node, as [cluster.Conn] and [Override] do.
type Sender interface {
	Pipeline(ctx context.Context, commands ...cluster.Command) cluster.Replies
}

// ForKeys returns one command for each key.
func ForKeys(name string, keys []string) []cluster.Command {
	return list.Map(keys, func(key string) cluster.Command { return cluster.Command{name, key} })
}

// TryAsking sends ASKING before each command, so that a node runs it in a slot that it is
// only importing. It returns the commands' replies, and those to ASKING.
func TryAsking(ctx context.Context, conn Sender, commands ...cluster.Command) (replies, asked cluster.Replies) {
	all := list.FlatMap(commands, func(command cluster.Command) []cluster.Command { return []cluster.Command{{"ASKING"}, command} })
	for pair := range slices.Chunk(conn.Pipeline(ctx, all...), 2) {
		asked, replies = append(asked, pair[0]), append(replies, pair[1])
	}
	return replies, asked
}

// Asking runs a command for each key after ASKING. Where ASKING fails, its error is the reply.
func Asking(ctx context.Context, conn Sender, name string, keys ...string) cluster.Replies {
	replies, asked := TryAsking(ctx, conn, ForKeys(name, keys)...)
	for i, reply := range asked {
		if reply.Err != nil {
			replies[i] = reply
		}
	}
	return replies
}

// AskingIfMoved runs a command for each key, and resorts to [Asking] only after a MOVED.
func AskingIfMoved(ctx context.Context, conn Sender, name string, keys ...string) cluster.Replies {
	replies := conn.Pipeline(ctx, ForKeys(name, keys)...)
	if slices.ContainsFunc(replies, func(r cluster.Reply) bool { return compat.Is(r.Err, compat.Moved) }) {
		return Asking(ctx, conn, name, keys...)
	}
	return replies
}

// Transaction puts commands between MULTI and EXEC.
func Transaction(commands ...cluster.Command) []cluster.Command {
	return slices.Concat([]cluster.Command{{"MULTI"}}, commands, []cluster.Command{{"EXEC"}})
}

// Transact runs a [Transaction], and returns its [Results].
func Transact(ctx context.Context, conn Sender, commands ...cluster.Command) (cluster.Replies, error) {
	return Results(conn.Pipeline(ctx, Transaction(commands...)...))
}

// Results takes the replies to a [Transaction]. It returns those within EXEC's, and the first error of all.
func Results(replies cluster.Replies) (cluster.Replies, error) {
	results := cluster.Replies(replies[len(replies)-1].Items())
	return results, slices.Concat(replies, results).Err()
}

// Info parses an INFO or a CLUSTER INFO that was part of a pipeline.
func Info(reply cluster.Reply) cluster.Info {
	info := cluster.Info{}
	for line := range strings.FieldsSeq(reply.Text()) {
		name, value, _ := strings.Cut(line, ":")
		info[name] = value
	}
	return info
}
