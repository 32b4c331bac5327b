package e2e

import (
	"cmp"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

// setup is a way in which people run a cluster.
type setup struct {
	aof, tls, acl, minReplicas, maxmemory, slowLink bool
	// mixed has some nodes run an older server, where the tests have one.
	mixed bool
	// replays gives the default user, which acl turns off, the rights to load a transaction from an AOF.
	replays bool
}

// drawSetup gives seed 0 a default cluster, and seed 1 one with everything.
func drawSetup(seed int) setup {
	random := rand.New(rand.NewPCG(uint64(seed), 1)) //nolint:gosec // seeds repeat
	draw := func() bool { return seed == 1 || seed > 1 && random.IntN(2) == 0 }
	return setup{aof: draw(), tls: draw(), acl: draw(), minReplicas: draw(), maxmemory: draw(), slowLink: draw(), mixed: draw() && testbed.Older() != ""}
}

func (s setup) String() string {
	var traits []string
	for name, has := range map[string]bool{
		"AOF": s.aof, "TLS": s.tls, "ACL": s.acl, "min-replicas": s.minReplicas, "maxmemory": s.maxmemory, "slow-link": s.slowLink, "mixed": s.mixed,
	} {
		if has {
			traits = append(traits, name)
		}
	}
	slices.Sort(traits)
	return cmp.Or(strings.Join(traits, ","), "defaults")
}

// site is a setup with the files that it needs.
type site struct {
	setup
	t     *testing.T
	spec  testbed.Spec
	login []string // flags for rcm and redis-cli
}

func (s setup) prepare(t *testing.T, spec testbed.Spec) site {
	t.Helper()
	var login []string
	if s.aof { // every write reaches the kernel before its reply, so a kill loses none
		spec.Config = append(spec.Config, "appendonly yes", "appendfsync no")
	}
	if s.tls {
		authority := testbed.NewAuthority(t)
		spec.TLS, spec.Config = authority.Issue("127.0.0.1"), append(spec.Config, "timeout 2")
		login = append(login, "--tls", "--cacert", authority.File, "--cert", spec.TLS.File, "--key", spec.TLS.KeyFile)
	}
	if s.acl {
		if spec.User, spec.Password = "app", "apps"; s.replays {
			spec.DefaultRules = "~* +@all"
		}
		spec.Config = append(spec.Config, "user operator on >operators ~* &* +@all -flushall -flushdb -keys -debug")
		login = append(login, "--user", "operator", "-a", "operators")
	}
	if s.minReplicas {
		spec.Config = append(spec.Config, "min-replicas-to-write 1")
	}
	if s.maxmemory {
		spec.Config = append(spec.Config, "maxmemory 64mb", "maxmemory-policy allkeys-lru")
	}
	if s.slowLink {
		spec.Proxied, spec.Config = true, append(spec.Config, "client-output-buffer-limit replica 2mb 0 0")
	}
	return site{s, t, spec, login}
}

// start runs count servers. In a mixed setup, those at the given places are older.
func (s site) start(count int, older ...int) []*testbed.Server {
	s.t.Helper()
	servers := make([]*testbed.Server, count)
	for i := range servers {
		spec := s.spec
		if s.mixed && slices.Contains(older, i) {
			spec.Binary = testbed.Older()
		}
		if servers[i] = testbed.Start(s.t, spec); s.slowLink {
			servers[i].Proxy.SetReplicationRate(2 << 20)
		}
	}
	return servers
}

func (s site) command(args ...string) *process {
	s.t.Helper()
	return command(s.t, slices.Concat(args, s.login)...)
}

// awaitWritable waits until the masters count their replicas.
func awaitWritable(t *testing.T, c *testbed.Cluster) {
	t.Helper()
	for _, owner := range c.Owners() {
		awaitTrue(t, owner.Addr()+" has no good replica", func() bool { return owner.Field("min_slaves_good_slaves") != "0" })
	}
}

// expectDurable checks that the data is not only in the masters' memory. It fails over
// every shard and restarts every node that persists, and reads all keys each time.
func (s site) expectDurable(c *testbed.Cluster, seed int) {
	s.t.Helper()
	live := slices.DeleteFunc(c.Nodes(), func(server *testbed.Server) bool { return !server.Running() })
	testbed.Settle(s.t, live...)
	want := c.Contents()
	failOver := func() {
		for _, owner := range c.Owners() {
			s.command("failover", owner.Addr(), owner.Addr(), "--yes").run().ok()
		}
		want.Expect(s.t, c.Contents())
	}
	if failOver(); !s.aof {
		return
	}
	// After a restart only the masters' files count, so seeds differ in whose those are.
	if seed%2 == 1 {
		failOver()
	}
	for _, server := range live {
		testbed.Eventually(s.t, func() error {
			return errors.Join(expectField(server, "aof_rewrite_scheduled", "0"), expectField(server, "aof_rewrite_in_progress", "0"))
		})
	}
	for _, server := range live {
		server.Kill()
	}
	for _, server := range live {
		server.Upgrade() // an older replica could not sync with a newer master
	}
	testbed.Settle(s.t, live...)
	want.Expect(s.t, c.Contents())
}
