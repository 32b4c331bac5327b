package e2e

import (
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

// asking is an rcm that waits for a piped answer.
type asking struct {
	*running
	answers io.Writer
}

func startAsking(t *testing.T, c *testbed.Cluster, args ...string) asking {
	t.Helper()
	p := command(t, args...)
	answers, err := p.StdinPipe()
	testbed.Must(t, err)
	r := p.background()
	r.awaitWords("Type yes to go on")
	awaitUnlocked(t, c)
	return asking{r, answers}
}

func (a asking) agree() result {
	a.t.Helper()
	_, err := io.WriteString(a.answers, "yes\n")
	testbed.Must(a.t, err)
	return a.wait()
}

// Guarantee: an unanswered question holds no lock, and a plan that is outdated meanwhile is
// not carried out.
func TestAnOpenQuestionHoldsNoLockAndItsPlanIsMadeAgain(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 3})
	c.Load(2000, 20)
	move := func(slots string, to int, flags ...string) []string {
		return append([]string{"reshard", c.Addr(), "--to", c.Masters[to].Addr(), "--slot-range", slots}, flags...)
	}

	// Neither new keys nor a move elsewhere outdate a plan.
	first := startAsking(t, c, move("0-99", 1)...)
	c.LoadNamed("more:", 2000, 20)
	want := c.Contents()
	rcm(t, move("200-209", 2, "--yes")...).ok()
	first.agree().ok().says("100 slots")

	overtaken := startAsking(t, c, move("100-199", 1)...)
	rcm(t, move("150", 2, "--yes")...).ok()
	expectUnchanged(t, c, func() { overtaken.agree().exits(1).says("the cluster has changed", "not carried out") })

	late := startAsking(t, c, move("300", 1)...)
	client, snapshot := c.Observe()
	_, release, err := client.Lock(t.Context(), snapshot)
	testbed.Must(t, err)
	expectUnchanged(t, c, func() { late.agree().exits(3).says("Go API") })
	release()
	want.Expect(t, c.Contents())
}

func TestAServerThatGetsKeysDuringTheQuestionIsNotUsed(t *testing.T) {
	t.Parallel()
	servers := testbed.StartSeveral(t, 2, testbed.Spec{})
	create := startAsking(t, testbed.Adopt(t, servers...), append([]string{"create"}, testbed.Addrs(servers...)...)...)
	command(t, "create", servers[1].Addr()).input("yes\n").run().ok()
	servers[1].Must("SET", "precious", 1)
	create.agree().exits(1).says("holds 1 key")
	if !servers[0].Slots().IsZero() || servers[1].Must("GET", "precious") != "1" {
		t.Error("the outdated plan was begun")
	}
}

// Each plan has its own figures that traffic changes, and none of them may outdate it.
func TestEveryPlanSurvivesItsQuestionUnderTraffic(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 3, Replicas: 2, Spare: 1})
	c.Load(3000, 20)
	c.StartWriter()
	secret := filepath.Join(t.TempDir(), "secret")
	testbed.Must(t, os.WriteFile(secret, []byte("new"), 0o600))
	for _, node := range c.Members() {
		node.Must("ACL", "SETUSER", "app", "on", ">old")
	}
	spare := c.Spare[0].Addr()
	agree := func(args ...string) result {
		t.Helper()
		term := atTerminal(t, args...).answer("(y/N)", "")
		awaitUnlocked(t, c)
		c.LoadNamed(args[0], 300, 20)
		return term.press("y" + keyEnter).wait()
	}
	for _, args := range [][]string{
		{"config", "set", c.Addr(), "hz=11", "--save"},
		{"password", "add", c.Addr(), "--for", "app", "--new-password-file", secret, "--save"},
		{"password", "retire", c.Addr(), "--for", "app", "--new-password-file", secret, "--save"},
		{"rebalance", c.Addr(), "--by", "keys", "--weight", c.Addr() + "=1.1", "--max-slots", "20"},
		{"failover", c.Addr(), c.Masters[1].Addr()},
		{"evacuate", c.Addr(), c.Masters[2].Addr()},
		{"add-node", spare, c.Addr(), "--replica"},
		{"del-node", c.Addr(), spare},
	} {
		agree(args...).ok()
		awaitUnlocked(t, c)
	}
	agree("restart", c.Addr(), c.Replicas[0].Addr(), "--exec", "echo it ran; false").exits(1).says("it ran")
}

// A lone replica is evacuated without the lock, but a master never is.
func TestAReplicaThatIsPromotedDuringTheQuestionIsNotEvacuated(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 3, Replicas: 1})
	replica := c.Replicas[0]
	for _, master := range c.Masters {
		master.Must("CONFIG", "SET", "min-replicas-to-write", 1)
	}
	term := atTerminal(t, "evacuate", c.Addr(), replica.Addr()).expect("Type yes to accept")
	for _, master := range c.Masters {
		master.Must("CONFIG", "SET", "min-replicas-to-write", 0)
	}
	rcm(t, "failover", c.Addr(), replica.Addr()).ok()
	term.press("yes" + keyEnter).wait().exits(1)
	if replica.Slots().IsZero() {
		t.Error("a failover that no plan had shown was run")
	}
}
