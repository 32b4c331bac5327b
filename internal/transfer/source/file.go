package source

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/transfer/source/datafile"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// OpenFile loads an RDB file, an AOF or an AOF directory into a temporary server, which binary
// runs.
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
	var risks []risk.Risk
	if data.Format == datafile.RDB {
		err = server.start(ctx, binary)
	} else {
		risks, err = server.loadAOF(ctx, binary, data)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", data.Name, err)
	}
	_ = os.RemoveAll(server.dir) // now, so that a run that is killed leaves no copy of the data
	part := Part{Name: data.Name, Visit: func(ctx context.Context, read Reader) error { return read(ctx, server.Conn) }}
	return &Source{
		Kind: File, Name: data.Name, Risks: append(data.Risks, risks...), Unmovable: readOnly, Parts: []Part{part}, Close: server.close,
	}, nil
}

// TruncatedAOF is the risk of importing an AOF that lacks its end.
const TruncatedAOF risk.Code = "truncated-aof"

// loadAOF starts the server on a staged AOF, and fails unless every whole command in it has run.
func (l *local) loadAOF(ctx context.Context, binary string, data datafile.Staged) ([]risk.Risk, error) {
	replay, err := l.replay(ctx, binary, data.Format)
	if err == nil && replay.NeedsCluster {
		replay, err = l.replayAsNode(ctx, binary, data.Name)
	}
	switch {
	case err != nil:
		return nil, err
	case replay.Rejected > 0:
		return nil, cannotLoad(ctx, binary, fmt.Errorf("it rejected %s, first %s", phrase.Count(replay.Rejected, "command"), replay.FirstRejection))
	case replay.Truncated:
		lost := data.Last.Size - max(replay.TruncatedAt, data.Last.Layout.End)
		return []risk.Risk{{
			Code: TruncatedAOF, Flag: risk.Partial, Remedy: "copy it again if the original is longer",
			Message: fmt.Sprintf("%s is truncated: it ends within a command or transaction, so up to %s at its end are left out, with whatever followed them",
				data.Last.Path, phrase.Count(lost, "byte")),
		}}, nil
	}
	return nil, nil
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
