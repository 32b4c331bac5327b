package source

import (
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/sandbox"
	"github.com/rcm-cli/rcm/internal/support/poll"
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

// close stops the server and removes its directory.
func (l *local) close() {
	for _, step := range slices.Backward(l.undo) {
		step()
	}
}

// start runs a server and waits until it has loaded the data in the directory.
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

// awaitLoaded waits for as long as the server keeps answering LOADING.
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
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return fmt.Errorf("%s could not load it: %w; unless the file is damaged, use --server to name a server as new as the one that wrote it, "+
		"with the same modules", binary, err)
}
