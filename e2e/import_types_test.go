package e2e

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// loadAwkwardValues adds what a copy by type could get wrong.
func loadAwkwardValues(t *testing.T, s *testbed.Server) {
	t.Helper()
	s.Must("SET", "empty", "")
	s.Must("PFADD", "visitors", "a", "b")
	s.Must("SADD", "numbers", 1, 2, 3)
	s.Must("ZADD", "scores", "-inf", "low", 0.1, "tenth", math.MaxFloat64, "huge", "inf", "high")
	s.Must("XGROUP", "CREATE", "unused", "g", "$", "MKSTREAM")
	for i := 1; i <= 40; i++ {
		s.Must("XADD", "jobs", fmt.Sprint(i, "-0"), "n", i)
	}
	s.Must("XGROUP", "CREATE", "jobs", "workers", "0")
	s.Must("XREADGROUP", "GROUP", "workers", "gone", "COUNT", 1, "STREAMS", "jobs", ">")
	s.Must("XREADGROUP", "GROUP", "workers", "busy", "COUNT", 30, "STREAMS", "jobs", ">")
	s.Must("XACK", "jobs", "workers", "1-0")
	s.Must("XCLAIM", "jobs", "workers", "late", 0, "5-0", "RETRYCOUNT", 7, "JUSTID")
	s.Must("XDEL", "jobs", "3-0", "31-0", "40-0")
}

func describeJobs(t *testing.T, s *testbed.Server) string {
	t.Helper()
	pending, err := s.XPendingExt(t.Context(), &redis.XPendingExtArgs{Stream: "jobs", Group: "workers", Start: "-", End: "+", Count: 100}).Result()
	testbed.Must(t, err)
	for i := range pending {
		pending[i].Idle = 0
	}
	_, last, _ := strings.Cut(s.Must("XINFO", "STREAM", "jobs"), "last-generated-id ")
	return fmt.Sprint(pending, strings.Fields(last)[0])
}

func (c receiver) expectCopyOf(t *testing.T, from *testbed.Server) {
	t.Helper()
	from.Contents().Expect(t, c.Contents())
	if got, want := describeJobs(t, c.Owner(cluster.KeySlot("jobs"))), describeJobs(t, from); got != want {
		t.Fatalf("the stream's group is\n%s\nwant\n%s", got, want)
	}
}

func TestImportByType(t *testing.T) {
	t.Parallel()
	c, version := newReceiver(t, testbed.Spec{Config: []string{`rename-command RESTORE ""`}}), testbed.Version(t)

	c.run(t, "every type", func(t *testing.T) {
		from := standalone(t)
		testbed.LoadEveryType(t, from.Client)
		loadAwkwardValues(t, from)
		from.Must("SET", "long", testbed.Value(1, 3<<20))
		c.importing(t, "--from", from.Addr(), "--verify").run().ok()
		c.expectCopyOf(t, from)
	})

	c.run(t, "field TTLs", func(t *testing.T) {
		testbed.Needs(t, "hash field TTLs", hasFieldTTLs(version))
		c.importFieldTTLs(t, standalone(t))
	})

	c.run(t, "a trimmed stream", c.rebuildStreamCounters)
	c.run(t, "released entries and idempotence", c.rebuildNewStreamState)
	c.run(t, "arrays", c.rebuildArrays)
	c.run(t, "scores and HyperLogLogs", c.rebuildNumbers)

	c.run(t, "a value appears whole or not at all", func(t *testing.T) {
		from, owner := standalone(t), c.Owner(cluster.KeySlot("log"))
		for i := range 10 {
			testbed.Must(t, from.RPush(t.Context(), "log", slices.Repeat([]any{i}, 500)...).Err())
		}
		g := newGate(t, from, "LRANGE", 7)
		p := c.importing(t, "--from", from.Addr(), g.flag).start()
		g.await(t, p)
		draft := owner.Keys(t.Context(), "*").Val()
		if len(draft) != 1 || draft[0] == "log" || owner.TTL(t.Context(), draft[0]).Val() <= 0 {
			t.Fatalf("want one expiring draft half-way, got %q", draft)
		}
		from.Must("LPOP", "log") // which shifts all that is still to be read
		g.open()
		p.wait().ok()
		from.Contents().Expect(t, c.Contents())
	})
}

func TestImportLargeValues(t *testing.T) {
	t.Parallel()
	c, from := newReceiver(t, testbed.Spec{}), standalone(t)
	for i := range 30 {
		from.Must("RPUSH", "list", testbed.Value(i, 100_000))
		from.Must("HSET", "hash", i, testbed.Value(i, 100_000))
		from.Must("SET", fmt.Sprint("page:", i), testbed.Value(i, 400_000))
	}
	from.Must("EXPIRE", "list", 3600)
	from.Must("SET", "blob", testbed.Value(0, 3<<20))
	want := from.Contents()

	c.run(t, "too big for one command", func(t *testing.T) {
		c.configure(t, "proto-max-bulk-len", "1mb")
		from.Must("RPUSH", "unfit", "small", testbed.Value(0, 2<<20))
		defer from.Must("DEL", "unfit")
		counts := transferred(c.importing(t, "--from", from.Addr()).run().exits(1).says("unfit", "proto-max-bulk-len"))
		got, expected := c.Contents(), from.Contents()
		for _, problem := range counts.Problems {
			// Newer servers also apply the limit to a whole string.
			if problem.Key != "unfit" && problem.Key != "blob" {
				t.Errorf("%s: %s", problem.Key, problem.Reason)
			}
			delete(expected, problem.Key)
		}
		expected.Expect(t, got)
		c.importing(t, "--from", from.Addr(), "--verify", "--allow-partial").run().ok().says("unfit")
	})

	c.run(t, "too big for a batch", func(t *testing.T) {
		c.importing(t, "--from", from.Addr(), "--move", "--verify").run().ok()
		want.Expect(t, c.Contents())
		wantCount(t, "keys left", from.DBSize(t.Context()).Val(), 0)
	})

	c.run(t, "a stream loses nothing in a dump", c.restoreStreamState)
	c.run(t, "vector sets", c.compareVectorSets)

	c.run(t, "field TTLs in a dump", func(t *testing.T) {
		testbed.Needs(t, "hash field TTLs", hasFieldTTLs(testbed.Version(t)))
		c.importFieldTTLs(t, standalone(t))
	})
}

func hasFieldTTLs(v cluster.Version) bool { return v.AtLeast(9, 0) || !v.Valkey && v.AtLeast(7, 4) }

func versionOf(s *testbed.Server) cluster.Version {
	return cluster.Info{"redis_version": s.Field("redis_version"), "valkey_version": s.Field("valkey_version")}.Version()
}

// importFieldTTLs expects a field's TTL to survive, or its key to be listed.
func (c receiver) importFieldTTLs(t *testing.T, from *testbed.Server) {
	t.Helper()
	from.Must("HSET", "session", "user", "ada", "token", "secret")
	from.Must("HEXPIRE", "session", 3600, "FIELDS", 1, "token")
	r := c.importing(t, "--from", from.Addr(), "--verify").run()
	owner := c.Owner(cluster.KeySlot("session"))
	if !hasFieldTTLs(versionOf(owner)) {
		r.exits(1).says("session", "fields expire")
		wantCount(t, "keys", c.Keys(), 0)
		return
	}
	r.ok()
	ask := []any{"HPEXPIRETIME", "session", "FIELDS", 2, "user", "token"}
	if got, want := owner.Must(ask...), from.Must(ask...); got != want {
		t.Fatalf("the fields expire at %s, want %s", got, want)
	}
}

func TestImportFromAnotherVersion(t *testing.T) {
	t.Parallel()
	spec := testbed.Spec{Binary: testbed.OlderBinary(t), Standalone: true}
	c := newReceiver(t, testbed.Spec{})

	c.run(t, "every type", func(t *testing.T) {
		from := testbed.Start(t, spec)
		testbed.LoadEveryType(t, from.Client)
		loadAwkwardValues(t, from)
		from.Must("SET", "long", testbed.Value(1, 3<<20))
		c.importing(t, "--from", from.Addr(), "--verify").run().ok()
		c.expectCopyOf(t, from)
		wantCount(t, "copied again", transferred(c.importing(t, "--from", from.Addr()).run().ok()).Copied, 0)
	})

	c.run(t, "a backup", func(t *testing.T) {
		from, dir := testbed.NewCluster(t, testbed.Layout{Spec: testbed.Spec{Binary: spec.Binary}, Masters: 1}), t.TempDir()
		testbed.LoadEveryType(t, from.Client())
		loadAwkwardValues(t, from.Masters[0])
		rcm(t, "backup", from.Addr(), dir).ok()
		rcm(t, "restore", c.Addr(), dir, "--server", spec.Binary, "--verify").ok()
		c.expectCopyOf(t, from.Masters[0])
	})

	c.run(t, "field TTLs", func(t *testing.T) {
		from := testbed.Start(t, spec)
		if !hasFieldTTLs(versionOf(from)) {
			t.Skipf("%s lacks hash field TTLs", versionOf(from))
		}
		c.importFieldTTLs(t, from)
	})

	c.run(t, "function libraries", func(t *testing.T) {
		from := testbed.Start(t, spec)
		if !versionOf(from).AtLeast(7, 0) {
			t.Skipf("%s lacks functions", versionOf(from))
		}
		from.Must("FUNCTION", "LOAD", greeter)
		if r := c.importing(t, "--from", from.Addr()).run(); testbed.Version(t).AtLeast(7, 0) {
			r.ok()
			c.each("FCALL", "greet", 0)
		} else {
			r.exits(1).says("greeter", "refused")
		}
	})
}
