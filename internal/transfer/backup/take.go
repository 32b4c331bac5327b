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
	"strings"
	"sync/atomic"
	"time"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Options are the choices for a backup.
type Options struct {
	Dir          string
	FromReplicas bool
	Keep         int           // how many backups may stay in Dir, with the new one; 0 for all
	Rate         int64         // in bytes a second; 0 for no limit
	Timeout      time.Duration // for each wait for a node
}

// Plan is a backup that is ready to be taken.
type Plan struct {
	Options
	Masters  []*cluster.Node
	Replicas []*cluster.Node // that make the snapshots, one for each master; nil unless FromReplicas
	Earlier  bool            // Dir holds a backup, which will be set aside
	Surplus  int             // how many earlier backups will be removed
	Risks    []risk.Risk

	state State
	nodes []node
}

// Prepare plans a backup. The number of problems that a check found goes into nodes.json.
func Prepare(ctx context.Context, client *cluster.Client, state State, o Options, problems int) (*Plan, error) {
	dir := o.Dir
	if info, err := os.Stat(dir); err == nil && !info.IsDir() {
		return nil, fmt.Errorf("%s is not a directory", dir)
	}
	earlier, err := backupFiles(dir)
	if err != nil {
		return nil, err
	}
	plan := &Plan{Options: o, Masters: state.LiveMasters(), Earlier: len(earlier) > 0, state: state}
	if len(plan.Masters) == 0 {
		return nil, advice.Errorf("no master answers; see: %s", advice.Run("check", state.Entry))
	}
	var unreachable cluster.SlotSet
	var causes strings.Builder
	for _, master := range state.Masters() {
		if !master.Reachable() {
			unreachable = unreachable.Union(master.Slots)
			fmt.Fprintf(&causes, "; master %v", master.Err)
		}
	}
	listed := state.Reachable()
	if o.FromReplicas {
		listed = slices.DeleteFunc(listed, holdsNothing) // so it needs no replica
		plan.Masters = list.Filter(listed, (*cluster.Node).IsMaster)
		if plan.Replicas, err = chooseReplicas(ctx, client, state.Snapshot, plan.Masters, o.Timeout); err != nil {
			return nil, err
		}
	}
	// A master may not know yet that one which rcm cannot reach has replaced it.
	plan.nodes = list.Map(listed, func(n *cluster.Node) node { return describe(n, n.Slots.Minus(unreachable), problems) })
	covered, err := cover(plan.nodes)
	for _, r := range covered.risks(len(state.arrivals) == len(state.LiveMasters())) {
		r.Remedy, r.Command = "mend what a check finds", advice.Run("check", state.Entry)
		switch r.Code {
		case slotsMissing, importerMissing:
			r.Message += causes.String()
		case movesUnchecked:
			r.Remedy = "allow INFO on every master"
		}
		plan.Risks = append(plan.Risks, r)
	}
	plan.Surplus = len(plan.surplus(plan.stored(ctx)))
	return plan, err
}

// ErrChanged means that the snapshots could lack keys: one that moves between two of them is in neither.
var ErrChanged = errors.New("the cluster changed")

// State is an observation, with what shows whether keys have moved since.
type State struct {
	*cluster.Snapshot
	// arrivals counts the keys that MIGRATE has brought to each master that allows INFO. Views do not show those.
	arrivals map[cluster.NodeID]int64
}

// ReadState completes a recent observation.
func ReadState(ctx context.Context, client *cluster.Client, snapshot *cluster.Snapshot) State {
	state, masters := State{snapshot, map[cluster.NodeID]int64{}}, snapshot.LiveMasters()
	all, _ := list.MapAtOnce(masters, func(n *cluster.Node) (cluster.Info, error) { return client.Conn(n).Info(ctx, "commandstats") })
	for i, stats := range all {
		if len(stats) > 0 {
			state.arrivals[masters[i].ID] = stats.IntPart("cmdstat_restore-asking", "calls")
		}
	}
	return state
}

// ChangeSince says what has happened since an earlier state, or returns "".
func (s State) ChangeSince(earlier State) string {
	for _, was := range earlier.LiveMasters() {
		switch is := s.Node(was.ID); {
		case is == nil || !is.Reachable() || !is.IsMaster():
			return fmt.Sprintf("%s stopped answering as a master", was)
		case is.Info["run_id"] != was.Info["run_id"]:
			return fmt.Sprintf("%s restarted", was)
		case !is.Slots.Equal(was.Slots) || is.Epoch != was.Epoch || // a slot may have left and come back
			!maps.Equal(is.View.Migrating, was.View.Migrating) || !maps.Equal(is.View.Importing, was.View.Importing):
			return fmt.Sprintf("the slots of %s changed", was)
		case s.arrivals[was.ID] != earlier.arrivals[was.ID]:
			return fmt.Sprintf("keys moved to %s", was)
		}
	}
	for _, is := range s.LiveMasters() {
		if was := earlier.Node(is.ID); !is.Slots.IsZero() && (was == nil || !was.Reachable() || !was.IsMaster()) {
			return fmt.Sprintf("%s began to serve slots", is)
		}
	}
	return ""
}

// Result describes a backup that is whole and on disk.
type Result struct {
	Files   []File        // the RDB files, in the order of Plan.Masters
	Earlier string        // the directory to which an earlier backup has moved, if any
	Spread  time.Duration // between the first snapshot and the last
}

// Take fetches every shard's RDB at once, and reports the bytes received. Nothing appears in the
// directory until all are whole. After [ErrChanged], a new plan may succeed.
func (p *Plan) Take(ctx context.Context, client *cluster.Client, progress func(bytes int64)) (Result, error) {
	if err := os.MkdirAll(p.Dir, 0o700); err != nil {
		return Result{}, err
	}
	staging, err := os.MkdirTemp(p.Dir, ".partial-")
	if err != nil {
		return Result{}, err
	}
	defer os.RemoveAll(staging)

	manifest := Manifest{Format: formatName, Version: formatVersion, Created: time.Now().UTC().Truncate(time.Second)}
	manifest.Partial = list.Map(p.Risks, func(accepted risk.Risk) risk.Code { return accepted.Code })
	delays, denied := list.MapAtOnce(p.forking(), func(n *cluster.Node) (time.Duration, error) { return compat.SyncDelay(ctx, client.Conn(n)) })
	var received atomic.Int64
	limiter := poll.NewLimiter(p.Rate)
	admit := func(ctx context.Context, bytes int64) error {
		progress(received.Add(bytes))
		return limiter.Wait(ctx, bytes)
	}
	r := round{Plan: p, client: client, staging: staging, admit: admit, delays: delays, guessed: denied != nil}
	if manifest.Files, err = r.run(ctx); errors.Is(err, errApart) {
		r.guessed = false // that round has measured the delays
		manifest.Files, err = r.run(ctx)
	}
	if err != nil {
		return Result{}, r.diagnose(ctx, err)
	}

	result := Result{Files: manifest.Files, Spread: r.spread}
	nodes, err := writeJSON(filepath.Join(staging, NodesFile), p.nodes)
	if err != nil {
		return Result{}, err
	}
	manifest.Files = append(manifest.Files, nodes)
	if _, err := writeJSON(filepath.Join(staging, manifestFile), manifest); err != nil {
		return Result{}, err
	}
	result.Earlier, err = publish(staging, p.Dir)
	return result, err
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
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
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
