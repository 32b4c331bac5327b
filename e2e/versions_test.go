package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func inDatabase(t *testing.T, server *testbed.Server, database int) *redis.Conn {
	t.Helper()
	options := *server.Options()
	options.DB = database
	client := redis.NewClient(&options)
	t.Cleanup(func() { testbed.Must(t, client.Close()) })
	return client.Conn()
}

func TestMovesAndRepairsCoverEveryDatabase(t *testing.T) {
	t.Parallel()
	version := testbed.Version(t)
	testbed.Needs(t, "several databases in a cluster", version.Valkey && version.AtLeast(9, 0))
	c := testbed.NewCluster(t, testbed.Layout{Spec: testbed.Spec{Config: []string{"cluster-databases 4"}}, Masters: 2, Replicas: 1})
	ctx, source, target := t.Context(), c.Masters[0], c.Masters[1]
	databases := []int{0, 1, 3}
	for _, database := range databases {
		conn := inDatabase(t, source, database)
		for slot := range cluster.Slot(3) {
			testbed.Must(t, conn.Set(ctx, testbed.KeyIn(slot, ""), database, 0).Err())
		}
	}
	written := testbed.KeyIn(16383, "written")
	target.Must("SET", written, "before")
	rcm(t, "reshard", c.Addr(), "--to", target.Addr(), "--slot-range", "0", "--atomic", "always", "--yes").exits(1).says("with several databases")
	for slot, atomic := range []string{"never", "auto"} {
		r := rcm(t, "reshard", c.Addr(), "--to", target.Addr(), "--slot-range", fmt.Sprint(slot), "--atomic", atomic, "--yes", "--json").ok()
		wantCount(t, "keys", decode[movePlan, ignored](r).Plan.Keys, 3)
	}
	// After an atomic migration, the replica would run this in the job's last database.
	target.Must("SET", written, "after")
	target.Must("WAIT", 1, 0)
	if got := c.Replicas[1].Must("INFO", "keyspace"); !strings.Contains(got, "db0:keys=3,") || !strings.Contains(got, "db3:keys=2,") {
		t.Errorf("the replica has %s", got)
	}

	// A key of the last database is stranded on a node that does not own its slot.
	stranded := breakage{slot: 2}
	stranded.open(source, target)
	testbed.Must(t, inDatabase(t, source, 3).Migrate(ctx, target.Address.Host, fmt.Sprint(target.Address.Port), testbed.KeyIn(2, ""), 3, testbed.MaxWait).Err())
	stranded.stable(source)
	stranded.stable(target)
	rcm(t, "check", c.Addr(), "--search-multiple-owners").exits(1)
	fix(t, c.Addr(), "--search-multiple-owners")

	for _, database := range databases {
		for slot := range cluster.Slot(3) {
			if got := inDatabase(t, c.Owner(slot), database).Get(ctx, testbed.KeyIn(slot, "")).Val(); got != fmt.Sprint(database) {
				t.Errorf("the key of slot %d in database %d holds %q", slot, database, got)
			}
		}
	}
}

func TestFieldTTLsSurviveAMove(t *testing.T) {
	t.Parallel()
	testbed.Needs(t, "TTLs on hash fields", hasFieldTTLs(testbed.Version(t)))
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2})
	key := testbed.KeyIn(0, "")
	c.Masters[0].Must("HSET", key, "brief", 1, "lasting", 2)
	c.Masters[0].Must("HEXPIREAT", key, 4_000_000_000, "FIELDS", 1, "brief")
	for i, atomic := range []string{"never", "auto"} {
		target := c.Masters[1-i]
		rcm(t, "reshard", c.Addr(), "--to", target.Addr(), "--slot-range", "0", "--atomic", atomic, "--yes").ok()
		if got := target.Must("HEXPIRETIME", key, "FIELDS", 2, "brief", "lasting"); got != "[4000000000 -1]" {
			t.Errorf("with --atomic %s, the fields expire at %s", atomic, got)
		}
	}
}
