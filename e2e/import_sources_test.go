package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func replicaOf(t *testing.T, master *testbed.Server) *testbed.Server {
	t.Helper()
	replica := standalone(t, fmt.Sprintf("replicaof %s %d", master.Address.Host, master.Address.Port))
	testbed.Eventually(t, func() error {
		if replica.Field("master_link_status") != "up" {
			return errors.New("the replica has not synced")
		}
		return nil
	})
	return replica
}

// startSentinel watches a master as "cache", and waits until it could fail over.
func startSentinel(t *testing.T, master *testbed.Server) *testbed.Server {
	t.Helper()
	binary := filepath.Join(t.TempDir(), "redis-sentinel") // the name sets the mode
	testbed.Must(t, os.Symlink(testbed.Binary(t), binary))
	sentinel := testbed.Start(t, testbed.Spec{Binary: binary, Standalone: true, Config: []string{
		fmt.Sprintf("sentinel monitor cache %s %d 1", master.Address.Host, master.Address.Port),
	}})
	testbed.Eventually(t, func() error {
		if replicas := sentinel.Must("SENTINEL", "SLAVES", "cache"); !strings.Contains(replicas, "flags slave ") || !strings.Contains(replicas, "master-link-status ok") {
			return fmt.Errorf("the Sentinel knows only %s", replicas)
		}
		return nil
	})
	return sentinel
}

func TestImportSources(t *testing.T) {
	t.Parallel()
	c := newReceiver(t, testbed.Spec{})

	c.run(t, "replica", func(t *testing.T) {
		master := standalone(t)
		testbed.LoadEveryType(t, master.Client)
		replica := replicaOf(t, master)
		c.importing(t, "--from", replica.Addr(), "--move").run().exits(1).says("read-only")
		c.importing(t, "--from", replica.Addr()).run().ok()
		master.Contents().Expect(t, c.Contents())

		orphan := standalone(t, fmt.Sprint("replicaof 127.0.0.1 ", testbed.Port(t)))
		c.importing(t, "--from", orphan.Addr()).run().exits(1).says("has not yet received")
	})

	c.run(t, "TLS and a read-only user of its own", func(t *testing.T) {
		authority := testbed.NewAuthority(t)
		certificate := authority.Issue("127.0.0.1")
		from := testbed.Start(t, testbed.Spec{Standalone: true, TLS: certificate, Password: "admin"})
		testbed.LoadEveryType(t, from.Client)
		from.Must("ACL", "SETUSER", "reader", "on", ">reads", "~*", "+@read", "+@connection", "+info")
		login := []string{"--from", from.Addr(), "--from-user", "reader", "--from-pass", "reads"}
		c.importing(t, login...).run().exits(1).says("--from-tls")

		login = append(login, "--from-tls", "--from-cacert", authority.File, "--from-cert", certificate.File, "--from-key", certificate.KeyFile)
		c.importing(t, append(login, "--verify")...).run().ok()
		want := from.Contents()
		want.Expect(t, c.Contents())
		c.importing(t, append(login, "--move")...).run().exits(1).says("NOPERM")
		want.Expect(t, from.Contents())
	})

	c.run(t, "cluster", func(t *testing.T) {
		from := testbed.NewCluster(t, testbed.Layout{Spec: testbed.Spec{Password: "other"}, Masters: 2})
		testbed.LoadEveryType(t, from.Client())
		from.Load(2000, 10)
		want, args := from.Contents(), []string{"--from", from.Masters[1].Addr(), "--from-pass", "other"}

		// A slot that starts to move during the scan could hide keys from it.
		g := newGate(t, from.Masters[0], "SCAN", 1)
		p := c.importing(t, append(args, g.flag)...).start()
		g.await(t, p)
		from.Masters[0].Must("CLUSTER", "SETSLOT", 5, "MIGRATING", string(from.Masters[1].ID))
		g.open()
		p.wait().exits(1).says("slots left")
		c.importing(t, args...).run().exits(1).says("is moving slot 5")
		from.Masters[0].Must("CLUSTER", "SETSLOT", 5, "STABLE")

		c.importing(t, append(args, "--move")...).run().ok()
		want.Expect(t, c.Contents())
		wantCount(t, "keys left", from.Keys(), 0)
	})

	for fate, mode := range map[string]string{"dies": "--copy", "freezes": "--move"} {
		c.run(t, "Sentinel master that "+fate, func(t *testing.T) {
			master := standalone(t)
			master.Load(6000, 20)
			replica := replicaOf(t, master)
			sentinel := startSentinel(t, master)
			group := fmt.Sprintf("redis-sentinel://127.0.0.1:%d,%s/", testbed.Port(t), sentinel)
			c.importing(t, "--from", group+"typo").run().exits(1).says(`no master named \"typo\"`)
			c.importing(t, "--from", sentinel.Addr()).run().exits(1).says("redis-sentinel://")

			g, want := newGate(t, master, "SCAN", 4), master.Contents()
			p := c.importing(t, "--from", group+"cache", mode, g.flag).start()
			g.await(t, p)
			// A key that this run has copied, and that then changes, is no conflict.
			var copied string
			testbed.Eventually(t, func() (err error) {
				copied, err = c.Masters[0].RandomKey(t.Context()).Result()
				return err
			})
			awaitTrue(t, "the key is not moved", func() bool { return mode == "--copy" || master.Exists(t.Context(), copied).Val() == 0 })
			master.Must("SET", copied, "changed")
			want[copied] = `string expires:false "changed"`
			testbed.Eventually(t, func() error {
				if replica.Get(t.Context(), copied).Val() != "changed" {
					return errors.New("the replica lags")
				}
				return nil
			})
			sentinel.Must("SENTINEL", "FAILOVER", "cache")
			if fate == "dies" {
				master.Kill()
				g.open()
			}
			p.wait().ok().says("reading again from the start, on " + replica.Addr()).omits(`"source_written": false`)
			want.Expect(t, c.Contents())
		})
	}

	for _, fate := range []string{"crashes back to a snapshot", "is replaced by a replica that is behind"} {
		c.run(t, "Sentinel master that "+fate, func(t *testing.T) {
			master := standalone(t)
			replica := replicaOf(t, master)
			sentinel := startSentinel(t, master)
			master.Load(6000, 10)
			master.SaveRDB()
			awaitTrue(t, "the replica lags", func() bool { return replica.DBSize(t.Context()).Val() == 6000 })
			cutLink(replica)
			master.Load(6000, 20)
			want := master.Contents()

			g := newGate(t, master, "SCAN", 4)
			p := c.importing(t, "--from", fmt.Sprintf("redis-sentinel://%s/cache", sentinel), "--move", g.flag).start()
			g.await(t, p)
			awaitTrue(t, "no key is moved", func() bool { return master.DBSize(t.Context()).Val() < 6000 })
			if strings.HasPrefix(fate, "crashes") {
				master.Restart()
				g.open()
			} else {
				sentinel.Must("SENTINEL", "FAILOVER", "cache")
			}
			p.wait().exits(1).says("replication history")
			for key, value := range c.Contents() {
				if value != want[key] {
					t.Fatalf("%s has gone back to %s", key, value)
				}
			}
		})
	}

	c.run(t, "Sentinels with a user of their own", func(t *testing.T) {
		master := standalone(t)
		master.Load(10, 10)
		replicaOf(t, master)
		sentinel := startSentinel(t, master)
		sentinel.Must("ACL", "SETUSER", "watcher", "on", ">watches", "+@all")
		sentinel.Must("ACL", "SETUSER", "default", "resetpass", ">other")
		args := []string{"--from", fmt.Sprintf("redis-sentinel://%s/cache", sentinel)}
		c.importing(t, args...).run().exits(1).says("--sentinel-user")
		args = append(args, "--sentinel-user", "watcher", "--sentinel-password-file", fileWith(t, "password", "\ufeffwatches\r\n"))
		c.importing(t, append(args, "--sentinel-pass", "watches")...).run().exits(2)
		c.importing(t, append(args, "--cutover")...).run().ok().omits("watches")
		master.Contents().Expect(t, c.Contents())
	})

	c.run(t, "RDB file", func(t *testing.T) {
		from, temporary := standalone(t), t.TempDir()
		testbed.LoadEveryType(t, from.Client)
		from.Must("SAVE")
		path := filepath.Join(from.Dir, "dump.rdb")
		before, err := os.ReadFile(path)
		testbed.Must(t, err)
		load := func(path string) result {
			return c.importing(t, "--from", path, "--server", testbed.Binary(t), "--verify").env("TMPDIR=" + temporary).run()
		}

		for name, content := range map[string][]byte{"cut.rdb": before[:len(before)/2], "text.rdb": []byte("hello"), "future.rdb": []byte("REDIS0079\xff\x00\x00\x00\x00\x00\x00\x00\x00")} {
			testbed.Must(t, os.WriteFile(filepath.Join(from.Dir, name), content, 0o600))
			load(filepath.Join(from.Dir, name)).exits(1).says(name)
		}
		load(filepath.Join(from.Dir, "missing.rdb")).exits(1).says("missing.rdb")
		wantCount(t, "keys", c.Keys(), 0)

		load(path).ok()
		from.Contents().Expect(t, c.Contents())
		if after, _ := os.ReadFile(path); !bytes.Equal(before, after) {
			t.Error("the file has changed")
		}
		if left, _ := os.ReadDir(temporary); len(left) > 0 {
			t.Errorf("temporary files are left: %v", left)
		}
	})

	c.run(t, "a source that dies is no success", func(t *testing.T) {
		from := standalone(t)
		from.Load(3000, 10)
		g := newGate(t, from, "SCAN", 2)
		p := c.importing(t, "--from", from.Addr(), g.flag).start()
		g.await(t, p)
		from.Restart()
		g.open()
		p.wait().exits(1).says(from.Addr())
	})

	c.run(t, "a target that is silent is no hang", func(t *testing.T) {
		from := standalone(t)
		from.Must("SET", "key", "value")
		owner := c.Owner(cluster.KeySlot("key"))
		c.importing(t, "--from", from.Addr(), "--move", "--timeout", "1000", newGate(t, owner, "SET", 1).flag).run().exits(1).says("no answer within 1s")
		wantCount(t, "keys left", from.DBSize(t.Context()).Val(), 1)
	})
}
