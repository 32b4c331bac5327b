package e2e

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/internal/transfer/source/twemproxy"
)

// liveSource is a deployment with a writer.
type liveSource struct {
	args    []string
	masters func() []*testbed.Server
	client  func(key string) redis.UniversalClient
	faults  map[string]func() // besides those that any source can have
	// restartable says that a master serves again after a restart without its data.
	restartable bool
}

func liveServer(t *testing.T, config ...string) liveSource {
	s := standalone(t, config...)
	return liveSource{
		args:        []string{"--from", s.Addr(), "--db", "0"},
		masters:     func() []*testbed.Server { return []*testbed.Server{s} },
		client:      func(string) redis.UniversalClient { return s.Client },
		restartable: true,
		faults: map[string]func(){"SWAPDB": func() {
			s.Must("MOVE", "key:1", 1)
			s.Must("SWAPDB", 0, 1)
		}},
	}
}

func liveSentinelGroup(t *testing.T) liveSource {
	var master atomic.Pointer[testbed.Server]
	master.Store(standalone(t))
	replica := replicaOf(t, master.Load())
	sentinel := startSentinel(t, master.Load())
	return liveSource{
		args:    []string{"--from", fmt.Sprintf("redis-sentinel://%s/cache", sentinel)},
		masters: func() []*testbed.Server { return []*testbed.Server{master.Load()} },
		client:  func(string) redis.UniversalClient { return master.Load().Client },
		// The old master goes on taking writes, which the new one never gets.
		faults: map[string]func(){"source failover": func() {
			testbed.Eventually(t, func() error { return sentinel.Do(t.Context(), "SENTINEL", "FAILOVER", "cache").Err() })
			awaitTrue(t, "the replica is not promoted", func() bool { return replica.Field("role") == "master" })
			master.Store(replica)
		}},
	}
}

func livePool(t *testing.T) liveSource {
	backends := testbed.StartSeveral(t, 2, testbed.Spec{Standalone: true})
	config := fmt.Appendf(nil, "pool:\n  listen: 127.0.0.1:1\n  redis: true\n  hash: md5\n  hash_tag: \"{}\"\n  servers:\n  - %s:1 a\n  - %s:1 b\n", backends[0], backends[1])
	path := filepath.Join(t.TempDir(), "nutcracker.yml")
	testbed.Must(t, os.WriteFile(path, config, 0o600))
	pool, err := twemproxy.ParsePool(config, "")
	testbed.Must(t, err)
	ring := pool.Ring(twemproxy.X86)
	return liveSource{
		args:        []string{"--from-twemproxy", path},
		masters:     func() []*testbed.Server { return backends },
		client:      func(key string) redis.UniversalClient { return backends[ring.Locate([]byte(key))].Client },
		faults:      map[string]func(){},
		restartable: true,
	}
}

func liveCluster(t *testing.T) liveSource {
	c := testbed.NewCluster(t, testbed.Layout{Masters: 1, Replicas: 1, Empty: 1})
	client := c.Client()
	return liveSource{
		args: []string{"--from", strings.Join(testbed.Addrs(c.Members()...), ",")}, masters: c.Owners,
		client: func(string) redis.UniversalClient { return client },
		faults: map[string]func(){"source failover": func() { takeOver(t, c) }, "source reshard": func() { moveSomeSlots(t, c) }},
	}
}

func hangUp(t *testing.T, servers []*testbed.Server) {
	for _, server := range servers {
		// In one pipeline, so that the test's own connection is spared.
		_, err := server.Pipelined(t.Context(), func(p redis.Pipeliner) error {
			p.ClientKillByFilter(t.Context(), "TYPE", "pubsub")
			p.ClientKillByFilter(t.Context(), "TYPE", "normal")
			return nil
		})
		testbed.Must(t, err)
	}
}

// takeOver loses the writes that the master has not replicated.
func takeOver(t *testing.T, c *testbed.Cluster) {
	c.Replicas[0].Must("CLUSTER", "FAILOVER", "TAKEOVER")
	awaitTrue(t, "the old master has not stepped down", func() bool { return c.Masters[0].Field("role") == "slave" })
	testbed.Settle(t, c.Members()...)
}

// moveSomeSlots moves the slots of two of the writer's hash tags, and those between them.
func moveSomeSlots(t *testing.T, c *testbed.Cluster) {
	rcm(t, "reshard", c.Addr(), "--slot-range", "1584-1716", "--to", c.Empty[0].Addr(), "--yes").ok()
}

// TestFollowThroughFaults has every fault strike in a random order, under a writer. After each,
// the two sides must become equal with no help from a verification.
func TestFollowThroughFaults(t *testing.T) {
	t.Parallel()
	sources := []func(*testing.T) liveSource{
		liveCluster, liveSentinelGroup, livePool,
		func(t *testing.T) liveSource { return liveServer(t) },
		// As before Redis 6, and with a copy by type.
		func(t *testing.T) liveSource {
			return liveServer(t, `rename-command HELLO ""`, `rename-command DUMP ""`)
		},
	}
	for _, seed := range chooseSeeds(t, 20*len(sources), func(seed int) bool { return seed < len(sources) }) {
		t.Run(strconv.Itoa(seed), func(t *testing.T) {
			t.Parallel()
			followThroughFaults(t, sources[seed%len(sources)](t), uint64(seed))
		})
	}
}

func followThroughFaults(t *testing.T, from liveSource, seed uint64) {
	c := receiver{testbed.NewCluster(t, testbed.Layout{Masters: 1, Replicas: 1, Empty: 1})}
	writer := &shuffler{client: from.client, sharded: len(from.masters()) > 1 || from.faults["source reshard"] != nil, random: rand.New(rand.NewPCG(seed, 1))} //nolint:gosec // It is meant to repeat.
	for i := range 300 {
		key := fmt.Sprint("key:", i)
		testbed.Must(t, from.client(key).Set(t.Context(), key, i, 0).Err())
	}
	follow := func(flags ...string) *follower {
		return c.following(t, slices.Concat(from.args, flags, []string{"--yes"})...)
	}
	f := follow("--follow")
	faults := from.faults
	faults["source hangs up"] = func() { hangUp(t, from.masters()) }
	faults["target hangs up"] = func() { hangUp(t, c.Owners()) }
	faults["target failover"] = func() { takeOver(t, c.Cluster) }
	faults["target reshard"] = func() { moveSomeSlots(t, c.Cluster) }
	faults["flush"] = func() {
		from.masters()[0].Must("FLUSHDB")
		writer.awaitWrites(t, 100) // so that every master has keys to lose again
	}
	faults["kill"] = func() {
		f.kill()
		writer.awaitWrites(t, 50)
		f = follow("--follow", "--replace").await(caughtUp)
	}
	if from.restartable {
		faults["source loses its data"] = func() {
			writer.halt()
			awaitBriefKeys(t, from, c)
			c.awaitCopyOf(t, from.masters()...)
			want := c.Contents()
			from.masters()[0].Restart()
			f.wait().exits(1).says("may have the only copy")
			want.Expect(t, c.Contents())
			f = follow("--follow", "--replace").await(caughtUp)
			writer.start(t)
		}
	}
	names := slices.Sorted(maps.Keys(faults))
	rand.New(rand.NewPCG(seed, 2)).Shuffle(len(names), func(i, j int) { names[i], names[j] = names[j], names[i] }) //nolint:gosec // As above.

	f.await(caughtUp)
	for _, name := range names {
		t.Log(name)
		writer.start(t)
		writer.awaitWrites(t, 100)
		faults[name]()
		writer.awaitWrites(t, 50)
		writer.halt()
		c.awaitCopyOf(t, from.masters()...)
	}
	f.interrupt().omits("was copied again")

	writer.start(t)
	writer.awaitWrites(t, 100)
	// On a busy machine a copy by type outlasts the default pause. TestCutover tests that limit.
	cutOver := follow("--cutover", "--replace", "--max-pause", testbed.MaxWait.String()).wait().ok().wantEqual().followed()
	writer.halt()
	expectSameState(t, from, c)
	if !cutOver.CutOver || len(cutOver.Reopen) < len(from.masters()) {
		t.Fatalf("got %+v", cutOver)
	}
}

func awaitBriefKeys(t *testing.T, from liveSource, c receiver) {
	t.Helper()
	for _, server := range slices.Concat(from.masters(), c.Owners()) {
		awaitTrue(t, "a key does not expire", func() bool { return len(server.Client.Keys(t.Context(), briefPrefix+"*").Val()) == 0 })
	}
}

// expectSameState does not wait, except for the brief keys to expire.
func expectSameState(t *testing.T, from liveSource, c receiver) {
	t.Helper()
	ctx := t.Context()
	awaitBriefKeys(t, from, c)
	want, err := testbed.ReadContents(from.masters()...)
	testbed.Must(t, err)
	want.Expect(t, c.Contents())
	target := c.Client()
	for key := range want {
		if a, b := from.client(key).PTTL(ctx, key).Val(), target.PTTL(ctx, key).Val(); (a - b).Abs() > time.Minute {
			t.Errorf("%q has a TTL of %v, want %v", key, b, a)
		}
		hidden := func(client redis.UniversalClient) string {
			var state []any
			for n := range 20 {
				pending := client.XPendingExt(ctx, &redis.XPendingExtArgs{Stream: key, Group: strconv.Itoa(n), Start: "-", End: "+", Count: 1000}).Val()
				for i := range pending {
					pending[i].Idle = 0
				}
				state = append(state, pending, client.HPExpireTime(ctx, key, strconv.Itoa(n)).Val())
			}
			return fmt.Sprint(state)
		}
		if !strings.Contains(key, "stream") && !strings.Contains(key, "hash") {
			continue
		}
		if a, b := hidden(from.client(key)), hidden(target); a != b {
			t.Errorf("%q has the pending entries and field TTLs\n%s\nwant\n%s", key, b, a)
		}
	}
}
