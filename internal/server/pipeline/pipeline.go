// Package pipeline wraps commands in others that they need: ASKING, MULTI and EXEC, or a temporary CONFIG SET.
package pipeline

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/wire"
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

// A Run sends a pipeline.
type Run = func(context.Context, ...cluster.Command) cluster.Replies

// Runner runs commands on a server's pooled connections, each after ASKING if that is wanted.
func Runner(server cluster.Conn, asking bool) Run {
	if !asking {
		return server.Pipeline
	}
	return func(ctx context.Context, commands ...cluster.Command) cluster.Replies {
		replies, _ := TryAsking(ctx, server, commands...) // if ASKING is refused, so is the command
		return replies
	}
}

// Coalesce lets concurrent callers, which must share a context, share round trips: the commands
// that arrive while one pipeline is under way make up the next.
func Coalesce(run Run) Run {
	type batch struct {
		commands []cluster.Command
		replies  cluster.Replies
		sent     sync.Once
	}
	var adding, sending sync.Mutex
	next := &batch{}
	return func(ctx context.Context, commands ...cluster.Command) cluster.Replies {
		adding.Lock()
		b, start := next, len(next.commands)
		b.commands = append(b.commands, commands...)
		adding.Unlock()
		b.sent.Do(func() {
			sending.Lock()
			defer sending.Unlock()
			adding.Lock()
			next = &batch{}
			adding.Unlock()
			b.replies = run(ctx, b.commands...)
		})
		return slices.Clip(b.replies[start : start+len(commands)])
	}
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

// Rehearse has a node check commands without running them, in a transaction that is never ended. It
// returns the error for one that is denied, renamed or refused for lack of memory. A node that
// holds writes back does not answer, and that is no error here.
func Rehearse(ctx context.Context, node cluster.Conn, commands ...cluster.Command) error {
	conn, err := wire.Dial(ctx, node, time.Second)
	if err != nil {
		return nil // the caller's next command meets it
	}
	defer conn.Close()
	conn.Send("MULTI")
	if err = conn.Outcome("MULTI").Err; err == nil {
		for _, command := range commands {
			conn.Send(command...)
		}
	}
	for i := 0; i < len(commands) && (err == nil || compat.Is(err, compat.Moved, compat.Ask, compat.ClusterDown)); i++ {
		err = conn.Outcome(commands[i][0]).Err
	}
	if cluster.Unavailable(err) || compat.Is(err, compat.OutOfMemory) {
		return err
	}
	return nil
}

// TrySelect returns why a database cannot be used, if that is so.
func TrySelect(ctx context.Context, server cluster.Conn, db int) error {
	// The second command puts the pooled connection back on database 0.
	return server.Pipeline(ctx, cluster.Command{"SELECT", strconv.Itoa(db)}, cluster.Command{"SELECT", "0"})[0].Err
}

// Pause holds back a server's writes, for so long or until [Unpause].
func Pause(length time.Duration) cluster.Command {
	return cluster.Command{"CLIENT", "PAUSE", strconv.FormatInt(length.Milliseconds(), 10), "WRITE"}
}

// Unpause ends any client's pause.
var Unpause = cluster.Command{"CLIENT", "UNPAUSE"}

// Info returns the fields of each INFO or CLUSTER INFO that was part of a pipeline.
func Info(replies ...cluster.Reply) cluster.Info {
	info := cluster.Info{}
	for line := range strings.FieldsSeq(strings.Join(list.Map(replies, cluster.Reply.Text), "\n")) {
		name, value, _ := strings.Cut(line, ":")
		info[name] = value
	}
	return info
}

// Override is a connection with some settings temporarily changed. Each pipeline sets and
// restores them, so an interruption does not leave them changed. Share one for each server.
type Override struct {
	cluster.Conn
	set, restore []cluster.Command
	mu           *sync.Mutex // so that one pipeline does not restore the settings under another
}

// NewOverride leaves out the settings that the server lacks or has already, and all if CONFIG is denied.
func NewOverride(ctx context.Context, conn cluster.Conn, wanted map[string]string) (Override, error) {
	c, names := Override{Conn: conn, mu: &sync.Mutex{}}, slices.Sorted(maps.Keys(wanted))
	present, err := conn.Config(ctx, names...)
	if cluster.Unavailable(err) {
		return c, nil
	}
	for _, name := range names {
		if value, has := present[name]; has && value != wanted[name] {
			c.set = append(c.set, cluster.Command{"CONFIG", "SET", name, wanted[name]})
			c.restore = append(c.restore, cluster.Command{"CONFIG", "SET", name, value})
		}
	}
	return c, err
}

// Pipeline returns the replies to the given commands only.
func (c Override) Pipeline(ctx context.Context, commands ...cluster.Command) cluster.Replies {
	c.mu.Lock()
	defer c.mu.Unlock()
	ctx = context.WithoutCancel(ctx)
	replies := c.Conn.Pipeline(ctx, slices.Concat(c.set, commands, c.restore)...)
	// A broken connection fails every reply, and may have ended before the settings were restored.
	if err := replies.Err(); isBroken(err) && isBroken(c.Conn.Pipeline(ctx, c.restore...).Err()) {
		undo := list.Map(c.restore, func(command cluster.Command) string { return strings.Join(command, " ") })
		for i := range replies {
			replies[i].Err = fmt.Errorf("%w; to undo a temporary setting, run there: %s", err, strings.Join(undo, " and "))
		}
	}
	return replies[len(c.set) : len(c.set)+len(commands)]
}

func isBroken(err error) bool { return err != nil && !cluster.Refused(err) }
