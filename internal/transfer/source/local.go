package source

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/sandbox"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/internal/transfer/source/datafile"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const localDatabases = "1024"

// local is a temporary server that only this process has the password to. It runs in a private
// directory, so nothing that it writes can reach the user's files.
type local struct {
	cluster.Conn
	dir     string
	process *sandbox.Server
	undo    []func()
}

// newLocal makes the directory, for the caller to fill before it calls start.
func newLocal() (*local, error) {
	dir, err := os.MkdirTemp("", "rcm-rdb-")
	if err != nil {
		return nil, err
	}
	return &local{dir: dir, undo: []func(){func() { _ = os.RemoveAll(dir) }}}, nil
}

func (l *local) close() {
	for _, step := range slices.Backward(l.undo) {
		step()
	}
}

func (l *local) start(ctx context.Context, binary string, config ...string) error {
	port, reservation, err := sandbox.ReservePort(ctx)
	if err != nil {
		return err
	}
	l.undo = append(l.undo, func() { _ = reservation.Close() })

	address, password := cluster.Address{Host: "127.0.0.1", Port: port}, rand.Text()
	l.process, err = sandbox.Start(ctx, sandbox.Spec{
		Binary: binary, Dir: l.dir, Address: address, Config: append([]string{"requirepass " + password, "databases " + localDatabases}, config...),
	})
	if err != nil {
		return cannotLoad(ctx, binary, err)
	}
	client := cluster.NewClient(cluster.Options{Password: password})
	l.undo = append(l.undo, l.process.Stop, client.Close)
	l.Conn = client.Dial(address)
	if err := l.awaitLoaded(ctx); err != nil {
		return cannotLoad(ctx, binary, err)
	}
	return nil
}

func (l *local) awaitLoaded(ctx context.Context) error {
	const longestSilence = 5 * time.Minute // a server answers nothing while it loads one huge value
	answered := time.Now()
	return poll.Schedule{Interval: 10 * time.Millisecond}.Retry(ctx, func(time.Duration) (bool, error) {
		err := l.Do(ctx, "DBSIZE").Err
		if compat.Is(err, compat.Loading) {
			answered = time.Now()
		} else if err != nil && l.process.HasExited() {
			return false, fmt.Errorf("the server stopped: %s", l.process.LastWords())
		}
		return err != nil && time.Since(answered) < longestSilence, err
	})
}

func cannotLoad(ctx context.Context, binary string, err error) error {
	return cmp.Or(context.Cause(ctx), fmt.Errorf("%s could not load it: %w; unless the file is damaged, "+
		"use --server to name a server as new as the one that wrote it, with the same modules", binary, err))
}

// OpenFile loads an RDB file, an AOF or an AOF directory into a temporary server.
func OpenFile(ctx context.Context, binary, path string) (_ *Source, err error) {
	server, err := newLocal()
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			server.close()
		}
	}()
	data, err := datafile.Stage(ctx, path, server.dir)
	if err != nil {
		return nil, err
	}
	if data.Format == datafile.RDB {
		err = server.start(ctx, binary)
	} else {
		err = server.loadAOF(ctx, binary, &data)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", data.Name, err)
	}
	_ = os.RemoveAll(server.dir) // now, so that a run that is killed leaves no copy of the data
	part := Part{Name: data.Name, Visit: func(ctx context.Context, read Reader) error { return read(ctx, server.Conn) }}
	return &Source{Kind: File, Name: data.Name, Risks: data.Risks, Unmovable: readOnly, Parts: []Part{part}, Close: server.close}, nil
}

func (l *local) loadAOF(ctx context.Context, binary string, data *datafile.Staged) error {
	replay, err := l.replay(ctx, binary, data.Format)
	if err == nil && replay.NeedsCluster {
		replay, err = l.replayAsNode(ctx, binary, data.Name)
	}
	switch {
	case err != nil:
	case replay.Rejected > 0:
		return cannotLoad(ctx, binary, fmt.Errorf("it rejected %s, first %s", phrase.Count(replay.Rejected, "command"), replay.FirstRejection))
	case replay.Truncated:
		lost := data.Last.Size - max(replay.TruncatedAt, data.Last.Layout.End)
		data.Risks = append(data.Risks, risk.Risk{
			Code: truncatedAOF, Flag: risk.Partial, Remedy: "copy it again if the original is longer",
			Message: fmt.Sprintf("%s is truncated: it ends within a command or transaction, so up to %s at its end are left out, with whatever followed them",
				data.Last.Path, phrase.Count(lost, "byte")),
		})
	}
	return err
}

// replay starts the server. It carries on after a command that fails, which only its log shows.
func (l *local) replay(ctx context.Context, binary string, format datafile.Format, config ...string) (compat.Replay, error) {
	config = append(config, "appendonly yes", "aof-load-truncated yes", "appendfsync no", "auto-aof-rewrite-percentage 0")
	if format == datafile.Directory {
		// A server that knows no directories refuses this, where it would otherwise start empty.
		config = append(config, "appenddirname "+string(format))
	}
	// No server writes these to an AOF, and they reach beyond the temporary server.
	for _, command := range []string{"CONFIG", "DEBUG", "MIGRATE", "MODULE", "REPLICAOF", "SLAVEOF"} {
		config = append(config, "rename-command "+command+` ""`)
	}
	if err := l.start(ctx, binary, config...); err != nil {
		if compat.LacksAOFDirectories(err) {
			err = fmt.Errorf("%s is too old to load an AOF directory; use --server to name a server as new as the one that wrote it", binary)
		}
		return compat.Replay{}, err
	}
	log, err := l.process.OpenLog()
	if err != nil {
		return compat.Replay{}, err
	}
	defer log.Close()
	return compat.ReadReplay(log)
}

// replayAsNode is for an AOF that deletes whole slots, which only a cluster node can do. The node
// hands its keys to l in a snapshot, because it would refuse to read several slots at once.
func (l *local) replayAsNode(ctx context.Context, binary, path string) (replay compat.Replay, err error) {
	info, err := l.Info(ctx, "server")
	if err != nil {
		return replay, err
	}
	l.process.Stop()
	config := []string{"cluster-enabled yes"}
	if compat.ClusterDatabases.In(info.Version()) {
		config = append(config, "cluster-databases "+localDatabases)
	}

	node, err := newLocal()
	if err != nil {
		return replay, err
	}
	defer node.close()
	data, err := datafile.Stage(ctx, path, node.dir) // the first server may have changed its copy
	if err != nil {
		return replay, err
	}
	// A node may delete the keys of slots that it does not own.
	topology := fmt.Sprintf("%s :0@0 myself,master - 0 0 0 connected 0-%d\nvars currentEpoch 0 lastVoteEpoch 0\n", strings.Repeat("0", 40), cluster.SlotCount-1)
	if err := os.WriteFile(filepath.Join(node.dir, "nodes.conf"), []byte(topology), 0o600); err != nil {
		return replay, err
	}
	if replay, err = node.replay(ctx, binary, data.Format, config...); err != nil {
		return replay, err
	}
	if err := node.WithTimeout(24*time.Hour).Do(ctx, "SAVE").Err; err != nil {
		return replay, err
	}
	node.process.Stop()
	if err := os.Rename(datafile.RDB.In(node.dir), datafile.RDB.In(l.dir)); err != nil {
		return replay, err
	}
	return replay, l.start(ctx, binary)
}
