package testbed

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/redis/go-redis/v9"
)

// WriterPrefix starts the name of every key that a [Writer] touches.
const WriterPrefix = "written:"

// Writer is an application that sets, changes, reads and deletes keys all over a
// cluster, and remembers what was acknowledged.
type Writer struct {
	cluster *Cluster
	client  *redis.ClusterClient
	stop    func()
	steps   atomic.Int64

	values   map[string]string // empty for a key that was deleted
	failures []error
}

// StartWriter starts a writer, which runs until [Writer.Verify].
func (c *Cluster) StartWriter() *Writer {
	w := &Writer{cluster: c, client: c.Client(), values: map[string]string{}}
	life, end := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		for random := rand.New(rand.NewPCG(1, 2)); life.Err() == nil; w.steps.Add(1) { //nolint:gosec // tests repeat
			if err := w.step(random); err != nil {
				w.failures = append(w.failures, err)
			}
		}
	})
	w.stop = func() {
		end()
		running.Wait()
	}
	c.t.Cleanup(w.stop)
	w.AwaitSteps()
	return w
}

func (w *Writer) step(random *rand.Rand) error {
	// Few enough keys that each is met again and again.
	const keys = 5000
	ctx, key := context.Background(), WriterPrefix+strconv.Itoa(random.IntN(keys))
	switch random.IntN(4) {
	case 0:
		w.values[key] = ""
		return w.client.Del(ctx, key).Err()
	case 1:
		return w.check(ctx, key)
	}
	w.values[key] = strconv.FormatInt(w.steps.Load(), 10)
	return w.client.Set(ctx, key, w.values[key], 0).Err()
}

func (w *Writer) check(ctx context.Context, key string) error {
	got, err := w.client.Get(ctx, key).Result()
	if err != nil && !errors.Is(err, redis.Nil) {
		return err
	}
	if got != w.values[key] {
		return fmt.Errorf("%s holds %q, and %q was acknowledged", key, got, w.values[key])
	}
	return nil
}

// AwaitSteps waits until the writer has shown that it is still at work.
func (w *Writer) AwaitSteps() {
	w.cluster.t.Helper()
	goal := w.steps.Load() + 100
	Eventually(w.cluster.t, func() error {
		if w.steps.Load() < goal {
			return errors.New("the writer is stuck")
		}
		return nil
	})
}

// Verify stops the writer, and fails the test if it saw an error or a wrong
// value, or if the cluster does not hold just what was acknowledged. It returns
// the cluster's other contents.
func (w *Writer) Verify() Contents {
	t := w.cluster.t
	t.Helper()
	w.stop()
	for key := range w.values {
		if err := w.check(context.Background(), key); err != nil {
			w.failures = append(w.failures, err)
		}
	}
	if len(w.failures) > 0 {
		t.Fatalf("the writer met %d faults in %d steps, first: %v", len(w.failures), w.steps.Load(), w.failures[0])
	}
	others := w.cluster.Contents()
	for key := range others {
		if strings.HasPrefix(key, WriterPrefix) {
			delete(others, key)
		}
	}
	return others
}
