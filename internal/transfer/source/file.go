package source

import (
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/compat"
	"github.com/rcm-cli/rcm/internal/poll"
	"github.com/rcm-cli/rcm/internal/sandbox"
	"github.com/rcm-cli/rcm/internal/transfer/rdb"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// OpenFile loads an RDB file into a throwaway server, which binary runs.
func OpenFile(ctx context.Context, binary, path string) (*Source, error) {
	if _, err := rdb.CheckFile(ctx, path); err != nil {
		return nil, err
	}
	server, unload, err := load(ctx, binary, path)
	if err != nil {
		return nil, err
	}
	part := PartAt(server)
	part.Name = path
	return &Source{Kind: File, Name: path, Unmovable: readOnly, Parts: []Part{part}, Close: unload}, nil
}

// load starts a server that only this process has the password to. It runs in a
// directory of its own, so nothing that it writes can reach the file.
func load(ctx context.Context, binary, path string) (server cluster.Conn, unload func(), err error) {
	var undo []func()
	undoAll := func() {
		for _, step := range slices.Backward(undo) {
			step()
		}
	}
	defer func() {
		if err != nil {
			undoAll()
			err = fmt.Errorf("load %s: %w", path, err)
		}
	}()

	dir, err := os.MkdirTemp("", "rcm-rdb-")
	if err != nil {
		return server, nil, err
	}
	undo = append(undo, func() { _ = os.RemoveAll(dir) })
	absolute, err := filepath.Abs(path)
	if err != nil {
		return server, nil, err
	}
	if err := os.Symlink(absolute, filepath.Join(dir, "dump.rdb")); err != nil {
		return server, nil, err
	}
	port, reservation, err := sandbox.ReservePort(ctx)
	if err != nil {
		return server, nil, err
	}
	undo = append(undo, func() { _ = reservation.Close() })

	address, password := cluster.Address{Host: "127.0.0.1", Port: port}, rand.Text()
	process, err := sandbox.Start(ctx, sandbox.Spec{
		Binary: binary, Dir: dir, Address: address, Config: []string{"requirepass " + password, "databases 1024"},
	})
	if err != nil {
		return server, nil, refusedFile(ctx, err)
	}
	client := cluster.NewClient(cluster.Options{Password: password})
	undo = append(undo, process.Stop, client.Close)
	server = client.Dial(address)
	return server, undoAll, awaitLoaded(ctx, process, server)
}

// awaitLoaded waits for the file to load, for as long as the server keeps answering LOADING.
func awaitLoaded(ctx context.Context, process *sandbox.Server, server cluster.Conn) error {
	const longestSilence = 5 * time.Minute // a server answers nothing while it loads one huge value
	answered := time.Now()
	return poll.Schedule{Interval: 10 * time.Millisecond}.Retry(ctx, func(time.Duration) (bool, error) {
		err := server.Do(ctx, "DBSIZE").Err
		if compat.Is(err, compat.Loading) {
			answered = time.Now()
		} else if err != nil && process.HasExited() {
			return false, refusedFile(ctx, fmt.Errorf("the server stopped: %s", process.LastWords()))
		}
		return err != nil && time.Since(answered) < longestSilence, err
	})
}

func refusedFile(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return fmt.Errorf("%w; use --server to name a server as new as the one that wrote the file, with the same modules", err)
}
