package testbed

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

// WriterPrefix starts the name of every key that [Cluster.StartWriter] touches.
const WriterPrefix = "written:"

// What a [Writer] can find wrong.
var (
	ErrLostWrite = errors.New("an acknowledged write is lost")
	ErrReturned  = errors.New("a deleted key is back")
)

// Writer is an application that sets, changes, reads and deletes keys, and
// remembers what was acknowledged.
type Writer struct {
	cluster *Cluster
	do      func(command ...any) (string, error) // a null is ""
	keys    []string
	stop    func()
	steps   atomic.Int64

	mu      sync.Mutex // held for each step
	paused  bool
	records map[string]*record
}

// record is what a writer knows of one key. An empty value stands for no key.
type record struct {
	value string
	// unanswered is a write that may run at any time, or never. The key is left
	// alone from then on, so that it has just two right values.
	unanswered *string
	setOnly    bool
	fault      error // the first
}

// StartWriter starts a writer all over the cluster, for which any error is a
// fault. It runs until [Writer.Verify].
func (c *Cluster) StartWriter() *Writer {
	keys := make([]string, 5000) // few enough that each is met again and again
	for i := range keys {
		keys[i] = WriterPrefix + strconv.Itoa(i)
	}
	return c.startWriter(1, keys, traced(c.directClient()))
}

// StartHardyWriter starts a writer of the given keys that expects nodes to fail.
func (c *Cluster) StartHardyWriter(seed uint64, keys []string) *Writer {
	router := newRouter(c)
	w := c.startWriter(seed, keys, router.do)
	stop := w.stop
	w.stop = func() {
		stop()
		router.close()
	}
	return w
}

func (c *Cluster) startWriter(seed uint64, keys []string, do func(...any) (string, error)) *Writer {
	w := &Writer{cluster: c, do: do, keys: keys, records: map[string]*record{}}
	for _, key := range keys {
		w.records[key] = &record{}
	}
	life, end := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		for random := rand.New(rand.NewPCG(seed, 2)); life.Err() == nil; { //nolint:gosec // tests repeat
			if !w.step(random) {
				time.Sleep(time.Millisecond)
			}
		}
	})
	w.stop = func() {
		end()
		running.Wait()
	}
	c.t.Cleanup(func() { w.stop() })
	w.AwaitSteps()
	return w
}

func textOf(command *redis.Cmd) (string, error) {
	value, err := command.Result()
	if errors.Is(err, redis.Nil) {
		return "", nil
	}
	return fmt.Sprint(value), err
}

// step reports whether a command was served.
func (w *Writer) step(random *rand.Rand) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.paused {
		return false
	}
	key, deletes := w.keys[random.IntN(len(w.keys))], random.IntN(3) == 0
	r, value := w.records[key], strconv.FormatInt(w.steps.Add(1), 10)
	if r.unanswered != nil {
		return false
	}
	var err error
	if !r.setOnly { // or else the write would hide what was lost
		err = w.check(key)
	}
	switch {
	case err != nil:
	case deletes && !r.setOnly:
		err = w.write(r, "", "DEL", key)
	default:
		err = w.write(r, value, "SET", key, value)
	}
	if err != nil && r.fault == nil && !errors.Is(err, errNotServed) && !errors.Is(err, errUnanswered) {
		r.fault = err
	}
	return err == nil
}

func (w *Writer) write(r *record, value string, command ...any) error {
	_, err := w.do(command...)
	if err == nil {
		r.value = value
	} else if errors.Is(err, errUnanswered) {
		r.unanswered = &value
	}
	return err
}

func (w *Writer) check(key string) error {
	got, err := w.do("GET", key)
	switch r := w.records[key]; {
	case err != nil || got == r.value || r.unanswered != nil && got == *r.unanswered:
		return err
	case r.value == "":
		return fmt.Errorf("%w: %s holds %q", ErrReturned, key, got)
	default:
		return fmt.Errorf("%w: %s holds %q, not %q", ErrLostWrite, key, got, r.value)
	}
}

// Pause returns once the writer is between two commands, and keeps it there
// until [Writer.Resume].
func (w *Writer) Pause() { w.setPaused(true) }

// Resume ends a pause.
func (w *Writer) Resume() { w.setPaused(false) }

func (w *Writer) setPaused(paused bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.paused = paused
}

// OnlySet has the writer neither read nor delete these keys from now on. Their
// last values are still checked at the end.
func (w *Writer) OnlySet(keys ...string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, key := range keys {
		if r := w.records[key]; r != nil {
			r.setOnly = true
		}
	}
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

// Faults stops the writer, reads every key once more, and returns the first
// fault of each key that had one.
func (w *Writer) Faults() map[string]error {
	w.cluster.t.Helper()
	w.Pause()
	defer w.stop()
	faults := map[string]error{}
	for key, r := range w.records {
		if r.fault == nil {
			Eventually(w.cluster.t, func() error {
				if r.fault = w.check(key); errors.Is(r.fault, errNotServed) || errors.Is(r.fault, errUnanswered) {
					return r.fault
				}
				return nil
			})
		}
		if r.fault != nil {
			faults[key] = r.fault
		}
	}
	return faults
}

// Verify fails the test if the writer has [Writer.Faults]. It returns the
// cluster's other contents.
func (w *Writer) Verify() Contents {
	t := w.cluster.t
	t.Helper()
	if faults := slices.Collect(maps.Values(w.Faults())); len(faults) > 0 {
		t.Fatalf("the writer met faults in %d keys in %d steps, among them: %v", len(faults), w.steps.Load(), faults[0])
	}
	others := w.cluster.Contents()
	maps.DeleteFunc(others, func(key, _ string) bool { return w.records[key] != nil })
	return others
}
