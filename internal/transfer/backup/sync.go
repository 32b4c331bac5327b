package backup

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/wire"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// fetchRDB asks a master for a snapshot, as a replica would. It calls streaming if the sync is
// diskless: the master has then just forked, since no client can join such a snapshot later.
func fetchRDB(ctx context.Context, server cluster.Conn, master *cluster.Node, timeout time.Duration, to io.Writer, streaming func()) error {
	conn, err := wire.Dial(ctx, server, timeout)
	if err != nil {
		return err
	}
	defer conn.Close()
	options := compat.SnapshotOptions(ctx, server, master)
	for _, option := range options {
		conn.Send(option...)
	}
	for range options { // SYNC must not be sent while replies are pending
		conn.Outcome("REPLCONF")
	}

	conn.Send("SYNC")
	line := conn.Line()
	for len(line) == 0 && conn.Err() == nil { // keep-alive newlines while the snapshot is made
		line = conn.Line()
	}
	if mark, diskless := bytes.CutPrefix(line, []byte("$EOF:")); diskless {
		streaming()
		return copyUntil(to, conn, bytes.Clone(mark))
	}
	head := conn.Parse("SYNC", line)
	if head.Err != nil {
		return head.Err
	}
	_, err = io.CopyN(to, conn, head.N)
	return err
}

// explain adds what it can to a failure of [fetchRDB], because a master that cannot save only
// closes the connection.
func explain(ctx context.Context, master cluster.Conn, err error) error {
	if _, remote := errors.AsType[*cluster.CommandError](err); !remote || cluster.Unavailable(err) {
		return err
	}
	if info, _ := master.Info(ctx, "persistence"); info["rdb_last_bgsave_status"] != "err" {
		return err
	}
	advice := "its log says why, and rcm import --from copies keys without a snapshot"
	if settings, _ := master.Config(ctx, "repl-diskless-sync"); settings["repl-diskless-sync"] != "yes" {
		advice = "with CONFIG SET repl-diskless-sync yes, it needs no disk for a backup"
	}
	return fmt.Errorf("%w; that master's last attempt to save a snapshot failed; %s", err, advice)
}

// copyUntil copies what comes before mark.
func copyUntil(to io.Writer, from io.Reader, mark []byte) error {
	buffer := make([]byte, 0, len(mark)+64<<10)
	for {
		n, readErr := from.Read(buffer[len(buffer):cap(buffer)])
		buffer = buffer[:len(buffer)+n]
		if data, _, found := bytes.Cut(buffer, mark); found {
			_, err := to.Write(data)
			return err
		}
		if readErr != nil {
			return readErr
		}
		// What is held back may be the start of the mark.
		safe := max(0, len(buffer)-len(mark))
		if _, err := to.Write(buffer[:safe]); err != nil {
			return err
		}
		buffer = append(buffer[:0], buffer[safe:]...)
	}
}
