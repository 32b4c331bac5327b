package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// leaveRoom sets a maxmemory that is so many bytes above what a server uses.
func leaveRoom(server *testbed.Server, bytes int, policy string) {
	server.Must("CONFIG", "SET", "maxmemory-policy", policy)
	server.Must("CONFIG", "SET", "maxmemory", numberIn(server, "used_memory")+bytes)
}

func expectNoEviction(t *testing.T, server *testbed.Server) {
	t.Helper()
	testbed.Must(t, expectField(server, "evicted_keys", "0"))
}

// Guarantee: a move whose keys do not fit is refused, unless eviction would make room and
// --allow-eviction accepts that.
func TestATargetWithTooLittleMemoryIsRefused(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 3, Empty: 1})
	c.Load(40_000, 1000)
	target, args := c.Empty[0], []string{"rebalance", c.Addr(), "--use-empty-masters"}
	expectUnchanged(t, c, func() {
		leaveRoom(target, 4<<20, "noeviction")
		rcm(t, append(args, "--allow-eviction")...).exits(1).says("not enough memory", target.Addr(), "would refuse writes")
		leaveRoom(target, 4<<20, "allkeys-lru")
		refusesRisk(t, "target-evicts", "--allow-eviction", args...).says("not enough memory", target.Addr(), "would evict keys")
		rcm(t, append(args, "--allow-eviction", "--dry-run", "--json")...).ok().says(`"target-evicts"`, `"accepted": true`)
		rcm(t, "--cluster", "rebalance", c.Addr(), "--cluster-use-empty-masters").exits(1).says("would evict keys")
	})
	if keys := c.Keys(); keys != 40_000 {
		t.Fatalf("%d keys are left", keys)
	}

	atTerminal(t, append(args, "--migrate")...).expect("Type yes to accept").press("yes\n").wait().ok()
	target.Must("CONFIG", "SET", "maxmemory", 0) // or else a key is evicted between the two counts
	expectClosed(t, c)
	if keys, evicted := c.Keys(), numberIn(target, "evicted_keys"); target.Slots().Len() != 4096 || evicted == 0 || int(keys)+evicted != 40_000 {
		t.Errorf("%d keys are left and %d were evicted, with %d slots moved", keys, evicted, target.Slots().Len())
	}
}

// Guarantee: the keys of a move must also fit in the memory of the target's replicas.
func TestMemoryIsJudgedByTheKeysThatMoveAndByReplicasToo(t *testing.T) {
	t.Parallel()
	p := newPassage(t, testbed.Layout{Masters: 2, Replicas: 1}, 40_000)
	p.LoadNamed(testbed.KeyIn(7, ""), 100, 100_000) // by the average, slots 0-9 would take 70 kB
	p.want = p.Contents()
	replica := p.Replicas[1]
	expectUnchanged(t, p.Cluster, func() {
		leaveRoom(replica, 5<<20, "allkeys-lru")
		p.reshard("0-9").run().exits(1).says("not enough memory", replica.Addr())
		replica.Must("CONFIG", "SET", "maxmemory", 0)
		leaveRoom(p.target, 5<<20, "allkeys-lru")
		p.reshard("0-9").run().exits(1).says("not enough memory", p.target.Addr())
	})
	p.reshard("8-999").run().ok()
	expectNoEviction(t, p.target)
	p.target.Must("CONFIG", "SET", "maxmemory", 0) // reading every key takes memory too
	p.expectWhole()
}

// Guarantee: if memory runs short during a move, it stops with every slot closed.
func TestARunStopsBeforeTheTargetIsFull(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		policy    string
		onReplica bool
	}{"evicting": {"allkeys-lru", false}, "refusing": {"noeviction", false}, "replica": {"allkeys-lru", true}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := newPassage(t, testbed.Layout{Masters: 2, Replicas: 1}, 4000)
			for slot := cluster.Slot(1000); slot < 2000; slot += 50 { // 10 MB in few of the slots
				p.LoadNamed(testbed.KeyIn(slot, ""), 10, 50_000)
			}
			p.want = p.Contents()
			full := p.target
			if test.onReplica {
				full = p.Replicas[1]
			}
			r, trap := p.holdAt(stepClaim, 1, p.reshard("0-1999", "--json"))
			leaveRoom(full, 4<<20, test.policy)
			trap.release(testbed.Pass)
			moved := decode[ignored, moveResult](r.wait().exits(1).says("not enough memory", full.Addr(), "no slot is open")).Result.Slots
			if got := p.target.Slots().Len() - 8192; got != moved || moved <= 1000 {
				t.Errorf("the target gained %d slots, and rcm reports %d", got, moved)
			}
			if used, limit := numberIn(full, "used_memory"), numberIn(full, "maxmemory"); used > limit {
				t.Errorf("%s uses %d of %d bytes", full, used, limit)
			}
			expectNoEviction(t, full)
			full.Must("CONFIG", "SET", "maxmemory", 0) // reading every key takes memory too
			p.expectWhole()
		})
	}
}

// Guarantee: the target's broadcasts about its new slots never take enough memory to evict a
// key.
func TestAnnouncingManySlotsEvictsNoKey(t *testing.T) {
	t.Parallel()
	p := newPassage(t, testbed.Layout{Masters: 6}, 4000)
	leaveRoom(p.target, 3<<19, "allkeys-lru")
	p.reshard("0-999").run().ok()
	expectNoEviction(t, p.target)
	p.target.Must("CONFIG", "SET", "maxmemory", 0) // reading every key takes memory too
	p.expectWhole()
}

// pairOf forms a cluster of two masters that differ, with some keys.
func pairOf(t *testing.T, first, second testbed.Spec) *passage {
	t.Helper()
	servers := []*testbed.Server{testbed.Start(t, first), testbed.Start(t, second)}
	c := testbed.Form(t, servers, nil, nil)
	c.Load(2000, 20)
	return &passage{Cluster: c, t: t, source: servers[0], target: servers[1], want: c.Contents()}
}

func TestATargetThatCannotLoadTheSourcesKeysIsRefused(t *testing.T) {
	t.Parallel()
	p := pairOf(t, testbed.Spec{}, testbed.Spec{Binary: testbed.OlderBinary(t)})
	for _, slots := range []string{"0-99", "16284-16383"} {
		// The servers themselves say what is right.
		key := testbed.KeyIn(p.target.Slots().Ranges()[0].Last, "probe")
		payload := p.source.Must("DUMP", p.source.Must("RANDOMKEY"))
		loads := p.target.Restore(t.Context(), key, 0, payload).Err() == nil
		p.target.Must("DEL", key)
		t.Logf("%s loads the keys of %s: %t", versionOf(p.target), versionOf(p.source), loads)
		if loads {
			p.reshard(slots).run().ok()
		} else {
			expectUnchanged(t, p.Cluster, func() { p.reshard(slots).run().exits(1).says("cannot load the dump format", p.target.Addr()) })
		}
		p.expectWhole()
		p.source, p.target = p.target, p.source
	}
}

// A module that has a name and nothing else. The first word of its context is
// the function that looks up the others.
const emptyModule = `
int RedisModule_OnLoad(void **context, void *arguments, int count) {
	void (*name)(void *, const char *, int, int);
	((int (*)(const char *, void *))context[0])("RedisModule_SetModuleAttribs", &name);
	name(context, "shapes", 1, 1);
	return 0;
}`

// Guarantee: a move is refused if the target lacks a module that the source has.
func TestATargetWithoutTheSourcesModuleIsRefused(t *testing.T) {
	t.Parallel()
	module := filepath.Join(t.TempDir(), "shapes.so")
	newProcess(t, "cc", "-shared", "-fPIC", "-x", "c", "-o", module, "-").input(emptyModule).run().ok()
	p := pairOf(t, testbed.Spec{Config: []string{"loadmodule " + strconv.Quote(module)}}, testbed.Spec{})
	expectUnchanged(t, p.Cluster, func() { p.reshard("0-99").run().exits(1).says(`the module "shapes"`, p.target.Addr()) })
	p.target = p.source
	p.reshard("16284-16383").run().ok()
	p.expectWhole()
}

// commandsRun returns the number of commands that a server has run.
func commandsRun(server *testbed.Server) (total int) {
	for _, match := range regexp.MustCompile(`:calls=(\d+)`).FindAllStringSubmatch(server.Must("INFO", "commandstats"), -1) {
		calls, _ := strconv.Atoi(match[1]) // they are digits
		total += calls
	}
	return total
}

// Guarantee: a key that is too big for MIGRATE is named before its slot opens. A rebalance
// then picks another slot, and the other commands need --allow-big-keys.
func TestBigKeysAreNamedBeforeTheirSlotOpens(t *testing.T) {
	t.Parallel()
	// With this timeout, keys from 32 MiB are too big, and the first master holds more than that.
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Spec: testbed.Spec{Config: []string{"cluster-node-timeout 2000"}}})
	c.Load(80_000, 1000)
	source, target := c.Masters[0], c.Masters[1]
	reshard := func(slots string, flags ...string) result {
		return rcm(t, append([]string{"reshard", c.Addr(), "--to", target.Addr(), "--slot-range", slots, "--yes", "--migrate"}, flags...)...)
	}

	source.Must("CONFIG", "RESETSTAT")
	keys := decode[movePlan, ignored](reshard("0-8000", "--dry-run", "--json").ok()).Plan.Keys
	looksForTokens := map[bool]int{true: source.Slots().Len()}[canCopy(t)]
	if commands := commandsRun(source) - 8001 - looksForTokens; keys < 35_000 || commands > 1000 {
		t.Errorf("besides one for each slot, the check of %d ordinary keys took %d commands", keys, commands)
	}

	// A rebalance would take either end of the range.
	low, high := testbed.KeyIn(1, "big"), testbed.KeyIn(8190, "big")
	for _, key := range []string{low, high} {
		source.Must("SETRANGE", key, 40<<20, "end")
	}
	expectUnchanged(t, c, func() {
		reshard("0-9").exits(1).says(phrase.Key(low), "slot 1 ", " MiB", "cluster-node-timeout", "--allow-big-keys").omits(phrase.Key(high))
		refusesRisk(t, "big-keys", "--allow-big-keys", "rebalance", c.Addr(), "--weight", source.Addr()+"=0", "--migrate")
		source.Must("ACL", "SETUSER", "default", "-memory")
		refusesRisk(t, "key-sizes-unchecked", "--allow-big-keys", "reshard", c.Addr(), "--to", target.Addr(), "--slot-range", "0-9", "--migrate")
		source.Must("ACL", "SETUSER", "default", "+memory")
		rcm(t, "del-node", target.Addr(), source.Addr(), "--drain", "--migrate").exits(1).says(phrase.Key(low), phrase.Key(high), "--allow-big-keys")
	})
	rcm(t, "rebalance", c.Addr(), "--weight", target.Addr()+"=1.1", "--migrate").ok().says("looking for other slots", "big")
	if slots := source.Slots(); slots.Len() != 7802 || !slots.Has(1) || !slots.Has(8190) {
		t.Errorf("the source is left with the slots %s", slots)
	}
	reshard("1", "--allow-big-keys", "--timeout", "60000").ok()
	testbed.Eventually(t, func() error { return target.StrLen(t.Context(), low).Err() })
	if length := target.Must("STRLEN", low); length != fmt.Sprint(40<<20+3) || c.Keys() != 80_002 {
		t.Errorf("the big key arrived with %s bytes, and there are %d keys", length, c.Keys())
	}
}

// Guarantee: a key that is too big for the target is named before its slot opens.
func TestAKeyBeyondTheTargetsBulkLimitIsNamed(t *testing.T) {
	t.Parallel()
	p := pairOf(t, testbed.Spec{}, testbed.Spec{Config: []string{"proto-max-bulk-len 1mb"}})
	key := testbed.KeyIn(3, "list")
	for i := range 200 {
		p.source.Must("RPUSH", key, testbed.Value(i, 10_000))
	}
	expectUnchanged(t, p.Cluster, func() { p.reshard("0-9").run().exits(1).says(phrase.Key(key), "proto-max-bulk-len of 1.0 MiB") })
}

func TestAMoveLeavesStrayKeysInOtherSlots(t *testing.T) {
	t.Parallel()
	p := newPassage(t, testbed.Layout{Masters: 2, Replicas: 1}, 0)
	b := newBreakage(p.source, 10) // the first slot that a placeholder job could name
	b.set(p.target, "IMPORTING", p.source)
	plant(t, p.target, testbed.KeyIn(10, "stray"), "stray")
	b.stable(p.target)
	p.reshard("0-9").run().ok()
	rcm(t, "fix", p.Addr(), "--search-multiple-owners", "--yes").ok()
	if got := p.source.Must("GET", testbed.KeyIn(10, "stray")); got != "stray" {
		t.Errorf("the stray key holds %q", got)
	}
}

// Guarantee: a slot with stray keys on the target moves only with --replace. The source's copy
// then wins, and a different one on the target goes to a rescue file.
func TestStrayKeysOnTheTargetNeedReplace(t *testing.T) {
	t.Parallel()
	p := pairOf(t, testbed.Spec{}, testbed.Spec{})
	same, differing := testbed.KeyIn(3, "same"), testbed.KeyIn(3, "differing")
	p.source.Must("MSET", same, "live", differing, "live")
	p.want = p.Contents()
	p.target.Must("CLUSTER", "SETSLOT", 3, "IMPORTING", string(p.source.ID))
	plant(t, p.target, same, "live")
	plant(t, p.target, differing, "stray")
	p.target.Must("CLUSTER", "SETSLOT", 3, "STABLE")

	expectUnchanged(t, p.Cluster, func() {
		refusesRisk(t, "stray-keys", "--replace", "reshard", p.Addr(), "--to", p.target.Addr(), "--slot-range", "0-9").says("already holds 2 keys in slot 3", "rcm fix")
	})
	r := p.reshard("0-9", "--replace", "--rescue-dir", t.TempDir(), "--json").run().ok()
	p.expectWhole()

	saved, err := os.ReadFile(decode[ignored, moveResult](r).Result.RescueFile)
	testbed.Must(t, err)
	redisCLI(t, "-c", "-p", strconv.Itoa(p.source.Address.Port)).input(string(saved)).run().ok()
	if got := p.target.Must("GET", "rcm-rescued:1:"+differing); got != "stray" || strings.Count(string(saved), "\n") != 1 {
		t.Errorf("the rescue file restores %q, and holds\n%s", got, saved)
	}
}
