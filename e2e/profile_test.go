package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

// home is a user's directory, with a stray password in the environment.
type home struct {
	t   *testing.T
	dir string
}

func (h home) rcm(args ...string) result {
	h.t.Helper()
	p := command(h.t, args...).env("HOME="+h.dir, "REDISCLI_AUTH=stray")
	p.Dir = h.dir
	return p.run()
}

func (h home) write(name, text string) string {
	h.t.Helper()
	path := filepath.Join(h.dir, name)
	testbed.Must(h.t, os.WriteFile(path, []byte(text), 0o700)) //nolint:gosec // some are scripts
	return path
}

// secretStore returns a command that prints the file "token", and a function that counts its runs since the last call.
func (h home) secretStore() (line string, runs func() int64) {
	h.write("store", fmt.Sprintf("#!/bin/sh\ncd %q; echo >> runs; cat token\n", h.dir))
	return "./store", func() int64 {
		text, _ := os.ReadFile(filepath.Join(h.dir, "runs")) // it is missing if there were none
		h.write("runs", "")
		return int64(len(text))
	}
}

func TestAProfileServesAsAnyAddress(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Replicas: 1, Spec: testbed.Spec{Password: "hunter2"}})
	old := testbed.Start(t, testbed.Spec{Standalone: true, Password: "open-sesame"})
	old.Must("SET", "key", "value")
	h, master, replica := home{t, t.TempDir()}, c.Masters[0], c.Replicas[1]
	h.write("password", "hunter2\n")
	h.write("token", "open-sesame\n")
	store, runs := h.secretStore()

	h.rcm("profile", "add", "prod", "redis://:hunter2@"+c.Addr()).exits(2).says("--password-file").omits("hunter2")
	h.rcm("profile", "add", "prod", c.Addr(), "--password-file", "password", "--dry-run").ok()
	h.rcm("check", "@prod").exits(2).says("has no profiles")
	h.rcm("profile", "add", "prod", c.Addr(), "--password-file", "password", "--zone", "127.0.0.1=a,127.0.0.1:1=left").ok()
	weights := []string{"profile", "add", "prod", "@prod", "--weight", fmt.Sprintf("%s=3,%s=2,127.0.0.1:1=2", master, replica)}
	h.rcm(weights...).exits(2).says("--replace")
	h.rcm(append(weights, "--replace")...).ok()
	h.rcm("profile", "add", "old", "old.invalid:1", "--address-map", "old.invalid:1="+old.Addr(), "--password-command", store).ok()

	h.rcm("--cluster", "check", "@prod").ok().omits("hunter2", "left")
	h.rcm("check", "@prod", "-a", "wrong").exits(1)
	h.rcm("check", c.Addr()).exits(1)
	h.rcm("evacuate", "@prod", "a", "--dry-run").exits(1).omits("no host or zone")
	h.rcm("rebalance", "@prod", "--dry-run").ok().says("+1638")
	h.rcm("rebalance", "@prod", "--dry-run", "--weight", fmt.Sprintf(":%d=2", master.Address.Port)).ok().says("No slot needs to move")

	// Each side has its own login and address map.
	h.rcm("import", "@prod", "--from", "@old", "--verify").ok().omits("open-sesame", "hunter2")
	wantCount(t, "runs of the source's command", runs(), 1)
	h.rcm("import", "@prod", "--from", old.Addr()).exits(1).says("--from-password-file")
	h.rcm("import", c.Addr(), "--from", "@prod").exits(1).says("did not accept the login")

	h.rcm("__complete", "check", "@p").says("@prod\t").omits("@old")
	h.rcm("__complete", "profile", "remove", "").says("prod\t", "old\t")
	h.rcm("__complete", "del-node", "@prod", "").says(string(replica.ID))
	h.rcm("__complete", "del-node", "@old", "").ok()
	wantCount(t, "runs for a completion", runs(), 0)

	master.Must("CLUSTER", "SETSLOT", 0, "MIGRATING", string(c.Masters[1].ID))
	h.rcm("check", "@prod").exits(1).says("rcm fix @prod")
	h.rcm("check", "@prod", "--json").exits(1).says(`"rcm fix @prod"`)
	h.rcm("fix", "@prod").ok()
	h.rcm("profile", "remove", "prod").ok()
	h.rcm("profile", "list").ok().says("@old", "command").omits("@prod")
}

func TestAPasswordCommandRunsAgainWhenALoginIsRefused(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 3, Spec: testbed.Spec{User: "rcm", Password: "token-1"}})
	h := home{t, t.TempDir()}
	store, runs := h.secretStore()
	login := []string{c.Addr(), "--user", "rcm", "--password-command", store}
	withLogin := func(args ...string) result { return h.rcm(append(args, login...)...).omits("token-") }

	withLogin("check").exits(1).says("--password-command failed", "No such file")
	h.write("token", "token-0")
	runs()
	withLogin("check").exits(1).says("did not accept the login", "what --password-command prints")
	wantCount(t, "runs with a password that stays wrong", runs(), 2)
	h.write("token", "token-1")
	withLogin("check", "--trace").ok()
	wantCount(t, "runs with the right password", runs(), 1)

	// A token that expires just after it was printed.
	h.write("stale", "#!/bin/sh\nif mkdir once; then echo token-0; else ./store; fi\n")
	h.rcm("check", c.Addr(), "--user", "rcm", "--password-command", "./stale").ok()

	// The token expires half-way through a move, while every connection stays logged in.
	c.Load(20_000, 100)
	want, source, target := c.Contents(), c.Masters[0], c.Masters[1]
	held := target.Must("DBSIZE")
	runs()
	p := command(t, append([]string{"reshard", "--from", source.Addr(), "--to", target.Addr(), "--slots", "500", "--atomic", "never", "--rate", "60KB", "--yes"}, login...)...)
	p.Dir = h.dir
	p.start()
	testbed.Eventually(t, func() error {
		if target.Must("DBSIZE") == held {
			return fmt.Errorf("%s has got no key", target)
		}
		return nil
	})
	h.write("token", "token-2")
	for _, server := range c.Masters {
		server.Must("ACL", "SETUSER", "rcm", ">token-2", "<token-1")
	}
	p.wait().ok().says("Moved 500 slots").omits("token-", "warning")
	wantCount(t, "runs during the move", runs(), 2)

	withLogin("password", "add", "--new-password-file", h.write("new", "token-1"), "--save").ok()
	withLogin("password", "retire", "--new-password-file", "new", "--save", "--yes").ok()
	want.Expect(t, c.Contents())
	withLogin("check").exits(1).says("WRONGPASS")
}

// A refused MIGRATE can leave its keys on both nodes, where a deleted one would come back.
func TestAnExpiredPasswordLeavesNoKeyOnBothNodes(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		flags   []string
		renewed bool
	}{
		"a slow store":         {[]string{"--password-command", "./store"}, true},
		"and --replace":        {[]string{"--password-command", "./store", "--replace"}, true},
		"a password that ends": {[]string{"-a", "first"}, false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := newPassage(t, testbed.Layout{Masters: 2}, 20_000)
			setUser(t, p.Masters, "mover", ">first", "~*", "&*", "+@all")
			h := home{t, t.TempDir()}
			h.write("store", "#!/bin/sh\nmkdir ran && exec echo first\nmkdir asked; until test -e second; do sleep 0.05; done; cat second\n")
			reshard := p.reshard("0-999", append(c.flags, "--user", "mover")...)
			reshard.Dir = h.dir
			mover, trap := p.holdAt(stepMigrate, 30, reshard)
			for _, server := range p.Masters {
				server.Must("ACL", "SETUSER", "mover", ">second", "<first")
			}
			trap.release(testbed.Pass)
			if c.renewed {
				testbed.Eventually(t, func() error {
					_, err := os.Stat(filepath.Join(h.dir, "asked"))
					return err
				})
			} else {
				mover.wait().exits(1).says("WRONGPASS")
			}
			wantCount(t, "keys on both nodes together", p.source.DBSize(t.Context()).Val()+p.target.DBSize(t.Context()).Val(), 20_000)

			if testbed.Must(t, os.Rename(h.write("new", "second"), filepath.Join(h.dir, "second"))); c.renewed {
				mover.wait().ok().omits("warning")
			} else {
				awaitUnlocked(t, p.Cluster)
				p.reshard("0-999").run().ok()
			}
			p.expectWhole()
		})
	}
}

func TestAProfileDoesNotFollowANodeThatHasLeft(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Empty: 1})
	leaver, h := c.Empty[0], home{t, t.TempDir()}
	h.rcm("profile", "add", "prod", leaver.Addr()).ok()
	h.rcm("del-node", "@prod", leaver.Addr()).exits(1).says("rcm profile add prod @prod,HOST:PORT --replace")
	h.rcm("profile", "add", "prod", "@prod,"+c.Addr(), "--replace").ok()
	h.rcm("del-node", "@prod", leaver.Addr()).ok().says("@prod has the address of " + leaver.Addr())
	h.rcm("info", "@prod").ok().says("2 masters")

	leaver.Must("CLUSTER", "ADDSLOTS", 0)
	h.rcm("info", "@prod").ok().says("different clusters")
	h.rcm("config", "set", "@prod", "hz=11").exits(1).says("different clusters")
	h.rcm("call", "@prod", "FLUSHALL").exits(1).says("different clusters")
}

func TestAWeightStaysWithItsShard(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Replicas: 1})
	h, heavy, successor := home{t, t.TempDir()}, c.Masters[0], c.Replicas[0]
	h.rcm("profile", "add", "prod", c.Masters[1].Addr(), "--weight", fmt.Sprintf("%s=1.5,%s=0", heavy, c.Replicas[1])).ok()
	h.rcm("rebalance", "@prod").ok()
	h.rcm("failover", "@prod", successor.Addr()).ok()

	h.rcm("rebalance", "@prod", "--quiet").ok()
	h.rcm("rebalance", c.Addr(), "--weight", heavy.Addr()+"=1.5").ok()
	expectCounts(t, []*testbed.Server{successor, c.Masters[1]}, 9830, 6554)
	h.rcm("check", "@prod").ok().omits("skew", "weight")
	h.rcm("rebalance", "@prod", "--weight", successor.Addr()+"=1", "--dry-run").ok().says("+1638")
	h.rcm("--cluster", "rebalance", c.Addr(), "--cluster-weight", heavy.Addr()+"=1.5", "--cluster-simulate").ok().says("1638")

	// Nothing says which shard a node was in, once it has left.
	h.rcm("del-node", "@prod", heavy.Addr()).ok()
	h.rcm("rebalance", "@prod", "--quiet").exits(1).says("weight 1.5 to "+heavy.Addr(), "correct the profile")
	h.rcm("check", "@prod").ok().says("weight 1.5 to " + heavy.Addr())
	expectCounts(t, []*testbed.Server{successor, c.Masters[1]}, 9830, 6554)
}
