package backup

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rcm-cli/rcm/internal/nodestate"
	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/internal/transfer/rdb"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Each transfer holds a socket and a file open.
const maxTransfers = 128

// Plan is a backup that is ready to be taken.
type Plan struct {
	Dir     string
	Masters []*cluster.Node
	// Earlier says that Dir holds a backup, which will be set aside.
	Earlier bool

	nodes []node
}

// Prepare plans a backup of the cluster. Problems is the number that a check found, which goes
// into nodes.json.
func Prepare(snapshot *cluster.Snapshot, dir string, problems int) (*Plan, error) {
	if info, err := os.Stat(dir); err == nil && !info.IsDir() {
		return nil, fmt.Errorf("%s is not a directory", dir)
	}
	earlier, err := backupFiles(dir)
	if err != nil {
		return nil, err
	}
	plan := &Plan{Dir: dir, Earlier: len(earlier) > 0}
	for _, n := range snapshot.Nodes {
		if !n.Reachable() {
			if n.IsMaster() && !n.Slots.IsZero() {
				return nil, fmt.Errorf("a backup would lack %s, whose master %s: %w; see rcm check %s", phrase.Slots(n.Slots), nodestate.Of(n), n.Err, snapshot.Entry)
			}
			continue
		}
		plan.nodes = append(plan.nodes, describe(n, problems))
		if !n.IsReplica() {
			plan.Masters = append(plan.Masters, n)
		}
	}
	return plan, nil
}

// Result describes a backup that is whole and on disk.
type Result struct {
	Files []File // the RDB files, in the order of Plan.Masters
	// Earlier is the directory to which an earlier backup has moved, if any.
	Earlier string
}

// Take fetches every master's RDB at once, and reports the bytes received so
// far. Nothing appears in the directory until all of them are whole.
func (p *Plan) Take(ctx context.Context, client *cluster.Client, timeout time.Duration, progress func(bytes int64)) (Result, error) {
	if err := os.MkdirAll(p.Dir, 0o700); err != nil {
		return Result{}, err
	}
	staging, err := os.MkdirTemp(p.Dir, ".partial-")
	if err != nil {
		return Result{}, err
	}
	defer os.RemoveAll(staging)

	migrations := p.countMigrations(ctx, client)
	manifest := Manifest{Format: formatName, Version: formatVersion, Created: time.Now().UTC().Truncate(time.Second), Files: make([]File, len(p.Masters))}
	received := &progressWriter{report: progress}
	group, fetching := errgroup.WithContext(ctx)
	group.SetLimit(maxTransfers)
	for i, master := range p.Masters {
		group.Go(func() (err error) {
			manifest.Files[i], err = save(fetching, master, staging, func(file io.Writer) error {
				conn := client.Conn(master)
				return explain(fetching, conn, fetchRDB(fetching, conn, timeout, io.MultiWriter(file, received)))
			})
			return err
		})
	}
	if err := group.Wait(); err != nil {
		if cluster.Unavailable(err) {
			err = fmt.Errorf("%w; a backup needs SYNC, so where that is barred, copy with rcm import --from", err)
		}
		return Result{}, err
	}
	if err := errors.Join(cluster.AskAll(p.Masters, func(n *cluster.Node) error { return stillServes(ctx, client.Conn(n), n) })...); err != nil {
		return Result{}, err
	}
	if !slices.Equal(migrations, p.countMigrations(ctx, client)) {
		return Result{}, errors.New("keys moved within an open slot during the backup, so it could lack some; run it again when that has ended")
	}

	result := Result{Files: manifest.Files}
	nodes, err := writeJSON(filepath.Join(staging, NodesFile), p.nodes)
	if err != nil {
		return Result{}, err
	}
	manifest.Files = append(manifest.Files, nodes)
	if _, err := writeJSON(filepath.Join(staging, ManifestFile), manifest); err != nil {
		return Result{}, err
	}
	result.Earlier, err = publish(staging, p.Dir)
	return result, err
}

func save(ctx context.Context, master *cluster.Node, dir string, fetch func(io.Writer) error) (File, error) {
	file := File{Name: describe(master, 0).fileName("redis"), Server: master.Info.Version().String(), Keys: map[int]int64{}}
	for _, db := range master.Info.Databases() {
		file.Keys[db] = master.Info.KeysIn(db)
	}
	path := filepath.Join(dir, file.Name)
	var err error
	if file.Size, err = writeFile(path, fetch); err != nil {
		return file, err
	}
	checked, err := rdb.CheckFile(ctx, path)
	file.SHA256 = checked.SHA256
	return file, err
}

// stillServes fails if a master's slots have changed. A key that moved between two masters'
// snapshots could be in neither.
func stillServes(ctx context.Context, conn cluster.Conn, before *cluster.Node) error {
	view, err := conn.View(ctx)
	if err != nil {
		return err
	}
	if !view.Own().Slots.Equal(before.Slots) || !maps.Equal(view.Migrating, before.View.Migrating) || !maps.Equal(view.Importing, before.View.Importing) {
		return fmt.Errorf("the slots of %s changed during the backup, so it could lack keys; run it again when the cluster has settled", before)
	}
	return nil
}

// countMigrations returns how often each master with an open slot has run MIGRATE. Keys can
// move within an open slot without any change in CLUSTER NODES.
func (p *Plan) countMigrations(ctx context.Context, client *cluster.Client) []int64 {
	return cluster.AskAll(p.Masters, func(n *cluster.Node) int64 {
		if len(n.View.Migrating) == 0 {
			return 0
		}
		info, _ := client.Conn(n).Info(ctx, "commandstats") // if INFO is denied, the user has only the warning about the open slot
		return info.IntPart("cmdstat_migrate", "calls")
	})
}

func writeJSON[Value any](path string, value Value) (File, error) {
	text, err := json.MarshalIndent(value, "", "  ")
	if err != nil {
		return File{}, err
	}
	text = append(text, '\n')
	size, err := writeFile(path, func(file io.Writer) error {
		_, err := file.Write(text)
		return err
	})
	return File{Name: filepath.Base(path), Size: size, SHA256: digest(text)}, err
}

func writeFile(path string, fill func(io.Writer) error) (size int64, err error) {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return 0, err
	}
	if err = fill(file); err == nil {
		err = file.Sync()
	}
	if err == nil {
		size, err = file.Seek(0, io.SeekCurrent)
	}
	return size, errors.Join(err, file.Close())
}

type progressWriter struct {
	total  atomic.Int64
	report func(total int64)
}

func (w *progressWriter) Write(p []byte) (int, error) {
	w.report(w.total.Add(int64(len(p))))
	return len(p), nil
}
