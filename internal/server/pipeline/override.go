package pipeline

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Override is a connection with some settings temporarily changed. Each pipeline sets and
// restores them, so an interruption does not leave them changed. Share one for each server.
type Override struct {
	cluster.Conn
	set, restore []cluster.Command
	mu           *sync.Mutex // so that one pipeline does not restore the settings under another
}

// NewOverride leaves out the settings that the server lacks, or that have the value already.
// Where CONFIG is denied, that is all of them.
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
