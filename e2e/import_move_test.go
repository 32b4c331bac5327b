package e2e

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rcm-cli/rcm/internal/testbed"
)

// cutLink leaves a replica running, without the writes that its master gets from now on.
func cutLink(replica *testbed.Server) {
	replica.Must("CONFIG", "SET", "masterauth", "wrong")
	replica.Must("CLIENT", "KILL", "TYPE", "master")
}

func TestAMoveWaitsForTheTargetsReplicas(t *testing.T) {
	t.Parallel()
	for name, config := range map[string][]string{"in batches": nil, "singly": {`rename-command EVALSHA ""`}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c, from := receiver{testbed.NewCluster(t, testbed.Layout{Masters: 1, Replicas: 1})}, standalone(t, config...)
			master, replica := c.Masters[0], c.Replicas[0]
			from.Load(1000, 10)
			want, args := from.Contents(), []string{"--from", from.Addr(), "--move"}

			g := newGate(t, from, "SCAN", 1)
			f := c.following(t, append(args, g.flag)...)
			g.await(t, f.process)
			cutLink(replica)
			g.open()
			f.await("Waiting for " + replica.Addr())
			c.importing(t, args...).run().refuses("unreplicated", "--allow-data-loss")
			master.Kill()
			f.wait().exits(1)
			want.Expect(t, from.Contents())
		})
	}
}

// ledger writes rising numbers to a source, and remembers the last one that each key has acknowledged.
type ledger struct {
	client redis.UniversalClient
	random *rand.Rand
	last   int
	acked  map[string]int
}

// start rewrites old keys and adds new ones, until the function that it returns is called.
func (l *ledger) start(t *testing.T) (halt func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() {
		for tick := time.Tick(time.Millisecond); ctx.Err() == nil; <-tick {
			l.last++
			key := fmt.Sprint("key:", l.random.IntN(2*ledgerKeys))
			if l.client.Set(context.WithoutCancel(ctx), key, l.last, 0).Err() == nil {
				l.acked[key] = l.last
			}
		}
	})
	halt = func() {
		cancel()
		running.Wait()
	}
	t.Cleanup(halt)
	return halt
}

const ledgerKeys = 1000

func (l *ledger) fill(t *testing.T) {
	t.Helper()
	l.last++
	testbed.Eventually(t, func() error {
		_, err := l.client.Pipelined(t.Context(), func(p redis.Pipeliner) error {
			for i := range ledgerKeys {
				key := fmt.Sprint("key:", i)
				p.Set(t.Context(), key, l.last, 0)
				l.acked[key] = l.last
			}
			return nil
		})
		return err
	})
}

// expectOn fails unless one of the masters has each acknowledged write, or a later one.
func (l *ledger) expectOn(t *testing.T, masters ...*testbed.Server) {
	t.Helper()
	found := map[string]int{}
	for _, master := range masters {
		for key, value := range master.Contents() {
			n, _ := strconv.Atoi(strings.Trim(strings.Fields(value)[2], `"`))
			found[key] = max(found[key], n)
		}
	}
	for key, n := range l.acked {
		if found[key] < n {
			t.Fatalf("write %d to %s was acknowledged, and the newest on %s is %d", n, key, masters, found[key])
		}
	}
}

// TestImportMoveThroughFaults has each fault strike a move at a random point, under a writer.
// After each, every acknowledged write must be on one side or the other.
func TestImportMoveThroughFaults(t *testing.T) {
	t.Parallel()
	for _, seed := range chooseSeeds(t, 40, func(seed int) bool { return seed < 2 }) {
		t.Run(strconv.Itoa(seed), func(t *testing.T) {
			t.Parallel()
			moveThroughFaults(t, uint64(seed))
		})
	}
}

func moveThroughFaults(t *testing.T, seed uint64) {
	random := rand.New(rand.NewPCG(seed, 1)) //nolint:gosec // It is meant to repeat.
	c := receiver{testbed.NewCluster(t, testbed.Layout{Masters: 1, Replicas: 1, Empty: 1})}
	from, f := liveServer(t, "appendonly yes"), (*follower)(nil)
	faults := map[string]func(){"source restarts": func() { from.masters()[0].Restart() }}
	if seed%2 == 1 {
		source := testbed.NewCluster(t, testbed.Layout{Masters: 1, Replicas: 1})
		client := source.Client()
		from = liveSource{args: []string{"--from", source.Addr()}, masters: source.Owners, client: func(string) redis.UniversalClient { return client }}
		faults = map[string]func(){"source failover": func() { failOver(t, source) }}
	}
	faults["source hangs up"] = func() { hangUp(t, from.masters()) }
	faults["target hangs up"] = func() { hangUp(t, c.Owners()) }
	faults["target reshard"] = func() { moveSomeSlots(t, c.Cluster) }
	faults["kill"] = func() { _ = f.Process.Kill() } // it may have ended
	faults["target loses writes"] = func() {
		master, replica := c.Masters[0], c.Replicas[0]
		cutLink(replica)
		start := master.Field("master_repl_offset")
		awaitTrue(t, "the master gets no write", func() bool { return master.Field("master_repl_offset") != start || f.hasSaid("Waiting for") })
		replica.Must("CLUSTER", "FAILOVER", "TAKEOVER")
		awaitTrue(t, "the old master has not synced", func() bool { return master.Field("master_link_status") == "up" })
		testbed.Settle(t, c.Members()...)
	}
	names := slices.Sorted(maps.Keys(faults))
	random.Shuffle(len(names), func(i, j int) { names[i], names[j] = names[j], names[i] })

	l := &ledger{client: from.client(""), random: rand.New(rand.NewPCG(seed, 2)), acked: map[string]int{}} //nolint:gosec // As above.
	args := slices.Concat(from.args, []string{"--move", "--replace"})
	for _, name := range names {
		t.Log(name)
		l.fill(t)
		source := from.masters()[0]
		strikeAt := source.DBSize(t.Context()).Val() - 1 - random.Int64N(ledgerKeys/4)
		halt := l.start(t)
		f = c.following(t, append(args, "--rate", "30kB")...)
		awaitTrue(t, "the move does not get on", func() bool { return source.DBSize(t.Context()).Val() <= strikeAt })
		faults[name]()
		halt()
		f.wait()
		l.expectOn(t, slices.Concat(from.masters(), c.Owners())...)
	}
	c.importing(t, args...).run().ok()
	wantCount(t, "keys left", from.masters()[0].DBSize(t.Context()).Val(), 0)
	l.expectOn(t, c.Owners()...)
}

// failOver loses no write.
func failOver(t *testing.T, c *testbed.Cluster) {
	t.Helper()
	rcm(t, "failover", c.Addr(), c.Replicas[0].Addr(), "--yes").ok()
}
