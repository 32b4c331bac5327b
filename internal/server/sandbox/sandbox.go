package sandbox

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"time"

	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// pidFile holds a server's process ID. The server keeps it locked, so the ID in a locked one is not reused.
const pidFile = "rcm-sandbox.pid"

// DefaultDir is where a sandbox lives unless the user says otherwise.
func DefaultDir() string {
	return filepath.Join(os.TempDir(), "rcm-sandbox-"+strconv.Itoa(os.Getuid()))
}

// Addresses returns those of count nodes from firstPort on, or says why they cannot be used.
func Addresses(firstPort, count int) ([]cluster.Address, error) {
	if last := firstPort + count - 1; firstPort < 1 || count > busPortOffset || firstPort > 65536-busPortOffset-count {
		return nil, fmt.Errorf("ports %d to %d do not fit: each node also needs its port + %d, up to 65535", firstPort, last, busPortOffset)
	}
	addresses := make([]cluster.Address, count)
	for i := range addresses {
		addresses[i] = cluster.Address{Host: "127.0.0.1", Port: firstPort + i}
	}
	return addresses, nil
}

// Vacant returns an error unless dir and the ports can take a new sandbox.
func Vacant(ctx context.Context, dir string, addresses []cluster.Address) error {
	existing, err := nodeDirs(dir)
	if err != nil {
		return err
	}
	if len(existing) > 0 {
		return advice.Errorf("%s already holds a sandbox; end it with: %s", dir, advice.Command{Name: "sandbox down", Args: []string{"--dir", dir}})
	}
	for _, address := range addresses {
		for _, port := range []int{address.Port, address.Port + busPortOffset} {
			if !isFree(ctx, port) {
				return fmt.Errorf("port %d is in use or not permitted; choose another range with --port", port)
			}
		}
	}
	return nil
}

// Up starts a cluster-mode server for each address, in a directory of its own
// under dir. They outlive this process. If one fails, none is left.
func Up(ctx context.Context, binary, dir string, addresses []cluster.Address) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	// Without this lock, a second Up in the directory would fail and then stop the first one's servers.
	dirLock, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer dirLock.Close()
	if !tryLock(dirLock) {
		return fmt.Errorf("cannot lock %s: another sandbox is starting there, or it is not on a local disk", dir)
	}
	if err := Vacant(ctx, dir, addresses); err != nil {
		return err
	}
	for _, address := range addresses {
		spec := Spec{
			Binary: binary, Dir: filepath.Join(dir, "node-"+strconv.Itoa(address.Port)), Address: address,
			// A forked full sync starts at once, where a diskless one waits five seconds.
			Config: []string{"cluster-enabled yes", "repl-diskless-sync no"},
		}
		if err := startDetached(ctx, spec); err != nil {
			_, cleanUp := Down(context.WithoutCancel(ctx), dir)
			return errors.Join(err, cleanUp)
		}
	}
	return nil
}

func startDetached(ctx context.Context, spec Spec) error {
	// Down deletes this directory, so it must be one that Up made.
	if err := os.Mkdir(spec.Dir, 0o700); err != nil {
		return err
	}
	file, err := os.OpenFile(filepath.Join(spec.Dir, pidFile), os.O_CREATE|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	if !tryLock(file) {
		return fmt.Errorf("cannot lock %s; choose a --dir on a local disk", file.Name())
	}
	if err := spec.writeConfig(); err != nil {
		return err
	}
	server, err := launch(ctx, spec, func(command *exec.Cmd) { detach(command, file) })
	if err != nil {
		return err
	}
	if _, err := file.WriteString(strconv.Itoa(server.Process.Pid)); err != nil {
		server.Stop()
		return err
	}
	return nil
}

func nodeDirs(dir string) ([]string, error) {
	info, err := os.Stat(dir)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, nil
	case err != nil:
		return nil, err
	case !info.IsDir():
		return nil, fmt.Errorf("%s is not a directory; choose another --dir", dir)
	}
	if err := checkOwner(dir, info); err != nil {
		return nil, err
	}
	paths, err := fs.Glob(os.DirFS(dir), "node-*/"+pidFile)
	return list.Map(paths, func(path string) string { return filepath.Join(dir, filepath.Dir(path)) }), err
}

// Running counts the servers that Up started under dir and that still run.
func Running(dir string) (count int, err error) {
	nodes, err := nodeDirs(dir)
	for _, node := range nodes {
		file, err := os.Open(filepath.Join(node, pidFile))
		if err != nil {
			return 0, err
		}
		if !tryLock(file) {
			count++
		}
		_ = file.Close() // nothing was written
	}
	return count, err
}

// Down ends the servers that Up started under dir, deletes only their files, and returns how many were running.
func Down(ctx context.Context, dir string) (stopped int, err error) {
	nodes, err := nodeDirs(dir)
	if err != nil || len(nodes) == 0 {
		return 0, err
	}
	for _, node := range nodes {
		wasRunning, stopErr := stopDetached(ctx, filepath.Join(node, pidFile))
		if stopErr == nil {
			stopErr = os.RemoveAll(node)
		}
		if wasRunning {
			stopped++
		}
		err = errors.Join(err, stopErr)
	}
	_ = os.Remove(dir) // only if it is empty
	return stopped, err
}

func stopDetached(ctx context.Context, pidPath string) (wasRunning bool, err error) {
	file, err := os.Open(pidPath)
	if err != nil {
		return false, err
	}
	defer file.Close()
	if tryLock(file) {
		return false, nil
	}
	var pid int
	if _, err := fmt.Fscan(file, &pid); err != nil || pid <= 1 {
		return true, fmt.Errorf("%s names no process, though its server runs", pidPath)
	}
	if err := killGroup(pid); err != nil && !tryLock(file) {
		return true, fmt.Errorf("cannot end process %d: %w", pid, err)
	}
	return true, poll.Schedule{Interval: pollInterval, Timeout: startTimeout}.Retry(ctx, func(time.Duration) (bool, error) {
		if tryLock(file) {
			return false, nil
		}
		return true, fmt.Errorf("process %d did not end", pid)
	})
}
