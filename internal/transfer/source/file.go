package source

import (
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"time"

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
	part := partAt(server)
	part.Name = path
	return &Source{Kind: File, Name: path, Unmovable: readOnly, Parts: []Part{part}, Close: unload}, nil
}

// load starts a server that only this process has the password to. It runs in a
// directory of its own, so nothing that it writes can reach the file.
func load(ctx context.Context, binary, path string) (server cluster.Conn, unload func(), err error) {
	var undo []func()
	undoAll := func() {
		for i := range undo {
			undo[len(undo)-1-i]()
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

// awaitLoaded waits for as long as the server shows signs of life.
func awaitLoaded(ctx context.Context, process *sandbox.Server, server cluster.Conn) error {
	const longestSilence = 5 * time.Minute // one huge value loads without a pause
	for answered := time.Now(); ; {
		err := server.Do(ctx, "DBSIZE").Err
		switch {
		case err == nil:
			return nil
		case cluster.Refused(err, "LOADING"):
			answered = time.Now()
		case time.Since(answered) > longestSilence:
			return err
		}
		select {
		case <-process.Exited():
			return refusedFile(ctx, fmt.Errorf("the server stopped: %s", process.LastWords()))
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(10 * time.Millisecond):
		}
	}
}

func refusedFile(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return fmt.Errorf("%w; use --server to name a server as new as the one that wrote the file, with the same modules", err)
}
