package e2e

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

// disguise returns the flag that makes rcm's commands to a server go through rewrite.
func disguise(t *testing.T, server *testbed.Server, rewrite func(name string, args []string) []string) string {
	t.Helper()
	proxy := testbed.NewProxy(t, server.Address)
	proxy.SetRewrite(func(command []string) []string {
		if other := rewrite(strings.ToUpper(command[0]), command[1:]); other != nil {
			return other
		}
		return command
	})
	return "--address-map=" + server.Addr() + "=" + proxy.Address.String()
}

func answer(lua string, args ...string) []string {
	return append([]string{"EVAL", "return " + lua, "0"}, args...)
}

// uncounted makes a server answer as Kvrocks and Pika do.
func uncounted(name string, args []string) []string {
	return map[string][]string{
		"INFO":   answer("(string.gsub(redis.call('INFO', unpack(ARGV)), 'keys=%d+', 'keys=0'))", args...),
		"DBSIZE": answer("0"),
	}[name]
}

func TestImportNeverDropsAKey(t *testing.T) {
	t.Parallel()
	c := newReceiver(t, testbed.Spec{})

	c.run(t, "an expiry at the end of time", func(t *testing.T) {
		for _, config := range [][]string{nil, {`rename-command DUMP ""`}} {
			c.each("FLUSHALL")
			from := standalone(t, config...)
			from.Must("SET", "string", "value")
			from.Must("RPUSH", "large", testbed.Value(0, 3<<20))
			from.Must("EVAL", "for i = 1, 200 do redis.call('HSET', 'hash:' .. i, 'f', i) end", 0)
			for _, key := range from.Client.Keys(t.Context(), "*").Val() {
				from.Must("PEXPIREAT", key, int64(math.MaxInt64))
			}
			want := from.Contents()
			c.importing(t, "--from", from.Addr(), "--verify").run().ok()
			c.each("FLUSHALL")
			c.importing(t, "--from", from.Addr(), "--move").run().ok()
			want.Expect(t, c.Contents())
		}
	})

	c.run(t, "a move deletes nothing that the target has only said OK to", func(t *testing.T) {
		from, owner := standalone(t), c.Owner(5)
		from.Must("SET", testbed.KeyIn(5, "string"), "value")
		from.Must("SADD", testbed.KeyIn(5, "set"), "member")
		want := from.Contents()
		forgetful := disguise(t, owner, func(name string, _ []string) []string {
			return map[string][]string{"SET": {"SELECT", "0"}, "RESTORE": {"SELECT", "0"}}[name]
		})
		counts := transferred(c.importing(t, "--from", from.Addr(), "--move", forgetful).run().exits(1).says("answered OK and does not have it"))
		wantCount(t, "failed", counts.Failed, 2)
		want.Expect(t, from.Contents())
	})

	c.run(t, "a source that counts no keys", func(t *testing.T) {
		from := standalone(t)
		from.Load(50, 10)
		from.Must("MOVE", "key:7", 3)
		args := []string{"--from", from.Addr(), "--verify", disguise(t, from, uncounted)}
		c.importing(t, args...).run().refuses("database-left-out", "--allow-partial").says("database 3 holds keys")
		r := c.importing(t, append(args, "--allow-partial")...).run().ok().says(`"keys": null`)
		wantCount(t, "verified", transferred(r).Verified, 49)
		from.Contents().Expect(t, c.Contents())

		// Kvrocks takes any number, and shows the same keys.
		oneDatabase := disguise(t, from, func(name string, args []string) []string {
			if name == "SELECT" {
				return []string{"SELECT", "0"}
			}
			return uncounted(name, args)
		})
		c.importing(t, "--from", from.Addr(), oneDatabase).run().ok().omits("left out")
	})

	for _, refusal := range []string{"ERR command is not allowed", "ERR Cluster mode is not enabled"} {
		c.run(t, refusal, func(t *testing.T) {
			refusing := func(server *testbed.Server, names ...string) string {
				return disguise(t, server, func(name string, _ []string) []string {
					if slices.Contains(names, name) {
						return answer("redis.error_reply(ARGV[1])", refusal)
					}
					return nil
				})
			}
			from := standalone(t)
			loadAwkwardValues(t, from)
			for _, names := range [][]string{{"CLUSTER", "FUNCTION"}, {"CLUSTER", "INFO", "DUMP", "MEMORY", "MGET"}} {
				c.each("FLUSHALL")
				c.importing(t, "--from", from.Addr(), refusing(from, names...)).run().ok()
				c.expectCopyOf(t, from)
			}
			// One node of a cluster is not all of it.
			node := testbed.NewCluster(t, testbed.Layout{Masters: 1}).Masters[0]
			c.importing(t, "--from", node.Addr(), refusing(node, "CLUSTER", "INFO")).run().exits(1).says(refusal)
		})
	}

	for name, trouble := range map[string]func(*testing.T, *testbed.Server){
		"above its maxmemory": func(_ *testing.T, s *testbed.Server) { s.Must("CONFIG", "SET", "maxmemory", 1) },
		"in MISCONF": func(t *testing.T, s *testbed.Server) {
			testbed.Must(t, os.MkdirAll(filepath.Join(s.Dir, "dump.rdb", "in the way"), 0o700))
			s.Must("CONFIG", "SET", "save", "3600 1")
			s.Must("BGSAVE")
			awaitTrue(t, "the save has not failed", func() bool { return s.Field("rdb_last_bgsave_status") == "err" })
		},
	} {
		c.run(t, "a source "+name, func(t *testing.T) {
			from := standalone(t, `rename-command DUMP ""`)
			loadAwkwardValues(t, from)
			trouble(t, from)
			if from.Set(t.Context(), "refused", 1, 0).Err() == nil {
				t.Fatal("the source takes writes")
			}
			c.importing(t, "--from", from.Addr(), "--verify").run().ok()
			c.expectCopyOf(t, from)
			c.following(t, "--from", from.Addr(), "--follow").await(caughtUp).interrupt().wantEqual()
		})
	}

	c.run(t, "a user who may only read", func(t *testing.T) {
		from := standalone(t)
		from.Load(10, 10)
		from.Must("ACL", "SETUSER", "reader", "on", ">reads", "~*", "+@read")
		args := []string{"--from", fmt.Sprintf("redis://reader:reads@%s", from), "--verify"}
		c.importing(t, args...).run().refuses("database-left-out", "--allow-partial")
		from.Must("ACL", "SETUSER", "reader", "+info") // which shows that there is no other database, and no function
		c.importing(t, args...).run().ok()
		from.Contents().Expect(t, c.Contents())
	})
}
