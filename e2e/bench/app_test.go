//go:build bench

package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// traffic is what an application does during a move. The zero value is no client.
type traffic struct {
	workers int
	every   time.Duration // between the starts of one worker's calls
	call    func(*worker, context.Context) error
}

var (
	oneWriter = traffic{workers: 1, every: time.Millisecond, call: (*worker).overwrite}
	// 4,000 calls a second.
	multiKey = traffic{workers: 16, every: 4 * time.Millisecond, call: (*worker).countOrRead}
)

var errWrongReply = errors.New("a wrong reply")

// application is a go-redis cluster client at its default settings.
type application struct {
	workers []*worker
	running sync.WaitGroup
	cancel  context.CancelFunc
}

type worker struct {
	client *redis.ClusterClient
	data   dataset
	random *rand.Rand

	changes
	latencies []time.Duration
	failures  []error
}

// changes are the acknowledged writes.
type changes struct {
	rewritten map[int]int // the last seed of each string
	counters  map[string]int
}

func (tr traffic) start(t *testing.T, nodes fleet, d dataset) *application {
	ctx, cancel := context.WithCancel(t.Context())
	app := &application{cancel: cancel}
	if tr.workers == 0 {
		return app
	}
	client := redis.NewClusterClient(&redis.ClusterOptions{Addrs: testbed.Addrs(nodes...)})
	t.Cleanup(func() { _ = client.Close() })
	testbed.Must(t, client.ForEachMaster(ctx, func(ctx context.Context, master *redis.Client) error { return master.Ping(ctx).Err() }))
	testbed.Must(t, client.Exists(ctx, d.key(0)).Err()) // the first command with a key loads the command table
	for i := range tr.workers {
		random := rand.New(rand.NewPCG(1, uint64(i))) //nolint:gosec // Every tool meets the same calls.
		w := &worker{client: client, data: d, random: random, changes: changes{map[int]int{}, map[string]int{}}}
		app.workers = append(app.workers, w)
		app.running.Go(func() {
			time.Sleep(tr.every * time.Duration(i) / time.Duration(tr.workers))
			w.run(ctx, tr)
		})
	}
	return app
}

func (w *worker) run(ctx context.Context, tr traffic) {
	ticker := time.NewTicker(tr.every)
	defer ticker.Stop()
	for ; ctx.Err() == nil; <-ticker.C {
		start := time.Now()
		if err := tr.call(w, context.WithoutCancel(ctx)); err != nil {
			w.failures = append(w.failures, err)
		}
		w.latencies = append(w.latencies, time.Since(start))
	}
}

func (w *worker) overwrite(ctx context.Context) error {
	i, seed := w.random.IntN(w.data.count), w.data.count+len(w.latencies)
	err := w.client.Set(ctx, w.data.key(i), w.data.value(seed), 0).Err()
	if err == nil {
		w.rewritten[i] = seed
	}
	return err
}

// countOrRead is an INCR, or an MGET of two keys in one slot of which one is missing.
func (w *worker) countOrRead(ctx context.Context) error {
	const counters = 20_000
	if w.random.IntN(2) == 0 {
		key := w.data.name("count:", w.random.IntN(counters))
		err := w.client.Incr(ctx, key).Err()
		if err == nil {
			w.counters[key]++
		}
		return err
	}
	i := w.random.IntN(w.data.count)
	tag, _ := cluster.HashTag(w.data.key(i))
	values, err := w.client.MGet(ctx, w.data.key(i), "{"+cmp.Or(tag, w.data.key(i))+"}:none").Result()
	if err == nil && (values[0] != w.data.value(i) || values[1] != nil) {
		return fmt.Errorf("%w to MGET %s: %.20q", errWrongReply, w.data.key(i), values)
	}
	return err
}

// stop returns what the application saw, and what it wrote.
func (app *application) stop(t *testing.T) (seen clientFigures, wrote changes) {
	app.cancel()
	app.running.Wait()
	wrote = changes{map[int]int{}, map[string]int{}}
	var latencies []time.Duration
	var failures []error
	for _, w := range app.workers {
		latencies, failures = append(latencies, w.latencies...), append(failures, w.failures...)
		maps.Copy(wrote.rewritten, w.rewritten)
		for key, count := range w.counters {
			wrote.counters[key] += count
		}
	}
	for _, err := range failures {
		if errors.Is(err, errWrongReply) {
			t.Fatal(err)
		}
		t.Log("a call failed:", err)
	}
	if len(latencies) > 0 {
		slices.Sort(latencies)
		seen = clientFigures{len(failures), latencies[len(latencies)*99/100], latencies[len(latencies)-1]}
	}
	return seen, wrote
}
