package e2e

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// application is go-redis at its default settings, running commands that an open slot can fail.
type application struct {
	client   *redis.ClusterClient
	rounds   atomic.Int64
	stopping atomic.Bool
	running  sync.WaitGroup

	mu       sync.Mutex
	failures []error
}

func startApplication(t *testing.T, c *testbed.Cluster) *application {
	app := &application{client: redis.NewClusterClient(&redis.ClusterOptions{Addrs: testbed.Addrs(c.Masters...)})}
	t.Cleanup(func() {
		app.stop()
		testbed.Must(t, app.client.Close())
	})
	const workers = 4
	ctx := context.WithoutCancel(t.Context())
	for worker := range workers {
		random := rand.New(rand.NewPCG(1, uint64(worker))) //nolint:gosec // tests repeat
		app.repeat(2*time.Millisecond, func() error {
			return app.useSeveralKeys(ctx, "{"+strconv.Itoa(random.Int())+"}")
		})
		// The slots are spread over all masters.
		queue := testbed.KeyIn(cluster.Slot(100+worker*cluster.SlotCount/workers), "queue")
		app.repeat(0, func() error { return app.passThroughQueue(ctx, queue) })
	}
	return app
}

func (app *application) repeat(every time.Duration, round func() error) {
	app.running.Go(func() {
		for ; !app.stopping.Load(); time.Sleep(every) {
			if err := round(); err != nil {
				app.mu.Lock()
				app.failures = append(app.failures, err)
				app.mu.Unlock()
			}
			app.rounds.Add(1)
		}
	})
}

func expectReply(command redis.Cmder, got, want string) error {
	if command.Err() != nil || got != want {
		return fmt.Errorf("%v, want %s", command, want)
	}
	return nil
}

// useSeveralKeys names a missing key in each command, which is what gets TRYAGAIN.
func (app *application) useSeveralKeys(ctx context.Context, tag string) error {
	a, b, c, d := tag+"a", tag+"b", tag+"c", tag+"d"
	if err := app.client.Set(ctx, a, 1, 0).Err(); err != nil {
		return err
	}
	read := app.client.MGet(ctx, a, b)
	if err := errors.Join(expectReply(read, fmt.Sprint(read.Val()), "[1 <nil>]"), app.client.Rename(ctx, a, b).Err()); err != nil {
		return err
	}
	if _, err := app.client.TxPipelined(ctx, func(tx redis.Pipeliner) error {
		tx.Incr(ctx, b)
		tx.Incr(ctx, c)
		return nil
	}); err != nil {
		return fmt.Errorf("MULTI: %w", err)
	}
	sum := app.client.Eval(ctx, "local sum = redis.call('GET', KEYS[1]) + redis.call('GET', KEYS[2]); redis.call('DEL', unpack(KEYS)); return sum", []string{b, c, d})
	return expectReply(sum, fmt.Sprint(sum.Val()), "3")
}

// passThroughQueue keeps a client blocked for most of the time.
func (app *application) passThroughQueue(ctx context.Context, queue string) error {
	pushed := make(chan error, 1)
	time.AfterFunc(50*time.Millisecond, func() { pushed <- app.client.RPush(ctx, queue, "job").Err() })
	popped := app.client.BLPop(ctx, testbed.MaxWait, queue)
	return errors.Join(<-pushed, expectReply(popped, fmt.Sprint(popped.Val()), "["+queue+" job]"))
}

func (app *application) stop() {
	app.stopping.Store(true)
	app.running.Wait()
}

func (app *application) expectNoFailure(t *testing.T, during string) {
	t.Helper()
	enough := app.rounds.Load() + 100
	awaitTrue(t, "the application goes on", func() bool { return app.rounds.Load() > enough })
	app.mu.Lock()
	defer app.mu.Unlock()
	if count := len(app.failures); count > 0 {
		t.Fatalf("%d of %d rounds failed during the %s, such as:\n%v", count, app.rounds.Load(), during, errors.Join(app.failures[:min(count, 5)]...))
	}
}

// Guarantee: go-redis at its defaults sees no error in multi-key commands, transactions,
// scripts or BLPOP.
// It runs alone, since clients give up on an open slot when the servers wait for a core.
func TestAnApplicationSeesNoErrorThroughAGrowAndADrain(t *testing.T) { //nolint:paralleltest // see above
	c := testbed.NewCluster(t, testbed.Layout{Masters: 3, Spare: 1})
	c.Load(300_000, 100)
	want, app := c.Contents(), startApplication(t, c)
	app.expectNoFailure(t, "start")

	rcm(t, "add-node", c.Spare[0].Addr(), c.Addr(), "--rebalance", "--atomic", "never").ok()
	app.expectNoFailure(t, "grow")
	rcm(t, "rebalance", c.Addr(), "--weight", c.Masters[1].Addr()+"=0", "--atomic", "never").ok()
	app.expectNoFailure(t, "drain")

	// As applications.md advises, the node goes once the client has read the slot map again.
	testbed.Must(t, app.client.ForEachMaster(t.Context(), func(context.Context, *redis.Client) error { return nil }))
	rcm(t, "del-node", c.Addr(), c.Masters[1].Addr(), "--shutdown").ok()
	app.expectNoFailure(t, "removal")
	app.stop()
	want.Expect(t, testbed.Adopt(t, c.Masters[0], c.Masters[2], c.Spare[0]).Contents())
}

func TestAClientWithAnOldSlotMapRecoversAtOnceOnlyFromAShutdown(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 3})
	removeUnnoticed := func(node *testbed.Server, flags ...string) (read func() error) {
		key := testbed.KeyIn(node.Slots().Ranges()[0].First, "key")
		client := redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{c.Addr()}, ClusterStateReloadInterval: time.Hour})
		t.Cleanup(func() { testbed.Must(t, client.Close()) })
		testbed.Must(t, client.Set(t.Context(), key, "value", 0).Err())
		rcm(t, append([]string{"del-node", c.Addr(), node.Addr(), "--drain"}, flags...)...).ok()
		return func() error { return client.Get(t.Context(), key).Err() }
	}
	testbed.Eventually(t, removeUnnoticed(c.Masters[2], "--shutdown"))

	read := removeUnnoticed(c.Masters[1])
	for range 3 {
		if err := read(); !redis.IsClusterDownError(err) {
			t.Fatalf("want CLUSTERDOWN from the node that was reset, got %v", err)
		}
	}
}
