package e2e

import (
	"cmp"
	"context"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// publishAndAdd sends EXEC apart from the rest, since Redis has the fault only if the key leaves in between.
func publishAndAdd(c *testbed.Cluster, key string) func(context.Context, int) error {
	owner := c.Masters[0]
	return func(ctx context.Context, i int) error {
		for at, asking := owner, false; ; {
			conn := at.Conn()
			_, err := conn.Pipelined(ctx, func(pipe redis.Pipeliner) error {
				if asking {
					pipe.Do(ctx, "ASKING")
				}
				pipe.Do(ctx, "MULTI")
				pipe.Do(ctx, "PUBLISH", "events", i)
				return pipe.Do(ctx, "SADD", key, i).Err()
			})
			time.Sleep(time.Millisecond)
			err = cmp.Or(err, conn.Do(ctx, "EXEC").Err(), conn.Close())
			to, isAsk := redis.IsAskError(err)
			if moved, isMoved := redis.IsMovedError(err); isMoved {
				to = moved
			} else if !isAsk {
				return err
			}
			if at, asking = c.Masters[slices.Index(testbed.Addrs(c.Masters...), to)], isAsk; !asking {
				owner = at
			}
		}
	}
}

// Guarantee: a transaction with PUBLISH loses no write, by any method.
func TestATransactionWithPublishLosesNoWrite(t *testing.T) {
	t.Parallel()
	for name, flags := range map[string][]string{"default": nil, "rate": {"--rate", "4MB"}, "never": {"--atomic", "never"}, "migrate": {"--migrate"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Replicas: 1})
			const slots = 4
			for slot := range slots {
				c.LoadNamed(testbed.KeyIn(cluster.Slot(slot), ""), 3000, 10)
			}
			var stops []func() int
			for slot := range slots {
				stops = append(stops, keepWriting(t, publishAndAdd(c, testbed.KeyIn(cluster.Slot(slot), "set"))))
			}
			moveFirstHundred(t, c, flags...).run().ok()
			for slot, stop := range stops {
				added := stop()
				expectEqual(t, c.Masters[1].Must("SCARD", testbed.KeyIn(cluster.Slot(slot), "set")), strconv.Itoa(added))
			}
		})
	}
}

func TestMigrateIsARiskWhereWritesCannotBeHeldForAPublisher(t *testing.T) {
	t.Parallel()
	testbed.Needs(t, "the fault with PUBLISH", compat.PublishSkipsRedirect.In(testbed.Version(t)))
	p := newPassage(t, testbed.Layout{Masters: 2}, 1000)
	r, trap := p.holdAt(stepMigrating, 1, p.reshard("0-9"))
	_, err := p.source.TxPipelined(t.Context(), func(tx redis.Pipeliner) error { return tx.Publish(t.Context(), "events", "first").Err() })
	testbed.Must(t, err)
	trap.release(testbed.Pass)
	r.wait().exits(1).says("writes may be lost", "began to publish")

	p.source.Must("ACL", "SETUSER", "default", "-client|pause")
	expectUnchanged(t, p.Cluster, func() { p.reshard("10-19", "--json").run().refuses("publish-loses-writes", "--allow-data-loss") })
	p.reshard("10-19", "--allow-data-loss").run().ok()
	p.expectWhole()
}

func TestThePauseLastsAsLongAsAClaimWhereClientsPublish(t *testing.T) {
	t.Parallel()
	testbed.Needs(t, "copies, and the fault with PUBLISH", canCopy(t) && compat.PublishSkipsRedirect.In(testbed.Version(t)))
	p := newPassage(t, testbed.Layout{Masters: 2}, 1000)
	p.source.Must("PUBLISH", "events", "first")
	r, trap := p.holdAt(stepBeforeClaim, 1, p.copy("0-9", "--connect-timeout", "60"))
	pauses := func() int {
		return int(cluster.Info{"": p.source.InfoMap(t.Context(), "commandstats").Item("Commandstats", "cmdstat_client|pause")}.IntPart("", "calls"))
	}
	first := pauses()
	awaitTrue(t, "the pause is renewed", func() bool { return pauses() > first+5 })
	trap.release(testbed.Pass)
	r.wait().ok()
	p.expectWhole()
}
