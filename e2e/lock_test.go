package e2e

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/user"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/rcm-cli/rcm/internal/server/lease"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/rebalance"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

type lockHolder struct {
	Kind    string
	Process struct {
		Command, User, Host string
		PID                 int
		Started             time.Time
	}
	Move struct {
		Slots      int
		SlotsMoved int `json:"slots_moved"`
	}
}

func holderOf(t *testing.T, addr string) lockHolder {
	t.Helper()
	return decode[ignored, struct{ Lock lockHolder }](rcm(t, "info", addr, "--json").ok()).Result.Lock
}

// Guarantee: the refusal, info and check name the lock's holder.
func TestTheLocksHolderIsNamedAndItsMoveIsNoFault(t *testing.T) {
	t.Parallel()
	p := newPassage(t, testbed.Layout{Masters: 2}, 10_000)
	account, err := user.Current()
	testbed.Must(t, err)
	host, err := os.Hostname()
	testbed.Must(t, err)

	before := time.Now().Truncate(time.Second)
	mover, trap := p.holdAt(stepMigrating, 700, p.reshard("0-1999", "--connect-timeout", "1m"))
	awaitTrue(t, "the holder shows its progress", func() bool { return holderOf(t, p.Addr()).Move.SlotsMoved > 0 })
	got := holderOf(t, p.Addr())
	if by := got.Process; got.Kind != "rcm" || by.Command != "reshard" || by.User != account.Username || by.Host != host || by.PID != mover.Process.Pid ||
		by.Started.Before(before) || by.Started.After(time.Now()) || got.Move.Slots != 2000 || got.Move.SlotsMoved > p.target.Slots().Len()-8192 {
		t.Errorf("the holder is %+v", got)
	}
	if clients := p.source.Must("CLIENT", "LIST", "TYPE", "normal"); !strings.Contains(clients, " name=rcm:reshard:") {
		t.Errorf("no connection has rcm's name:\n%s", clients)
	}
	words := []string{"reshard", account.Username, host, strconv.Itoa(mover.Process.Pid), "of 2,000 slots"}
	rcm(t, "rebalance", p.Addr()).exits(3).says(words...)
	rcm(t, "info", p.Addr()).ok().says(words...).omits("error")
	rcm(t, "check", p.Addr()).ok().says(words...).says("note locked").omits("rcm fix")
	rcm(t, "check", p.Addr(), "--strict", "--ignore", "no-replica,single-host", "--weight", p.Addr()+"=3").ok()
	rcm(t, "top", p.Addr(), "--interval", "100ms").ok().says(words...)
	setUser(t, p.Masters, "narrow", "nopass", "~*", "+@all", "-pubsub")
	rcm(t, "check", p.Addr(), "--user", "narrow").exits(1).says("open-slots", "another rcm may be at work")
	rcm(t, "--cluster", "check", p.Addr()).exits(1).says("slots are open")

	// A mover that is stopped has not finished, and will not.
	mover.signal(syscall.SIGSTOP)
	awaitTrue(t, "the check fails", func() bool {
		time.Sleep(200 * time.Millisecond) // only to spare the CPU
		return rcm(t, "check", p.Addr()).code == 1
	})
	rcm(t, "check", p.Addr()).says("silent for", "open-slots")
	mover.signal(syscall.SIGCONT)
	trap.release(testbed.Pass)
	mover.wait().ok()
	awaitUnlocked(t, p.Cluster)
	rcm(t, "info", p.Addr()).ok().omits("Locked")
	p.expectWhole()
}

func TestACheckPassesAtAnyMomentOfAMove(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 3, Replicas: 1})
	c.Load(20_000, 20)
	c.StartWriter()
	mover := command(t, "reshard", c.Addr(), "--to", c.Masters[1].Addr(), "--slot-range", "0-1499", "--yes").background()
	for moving := true; moving; {
		select {
		case <-mover.ended:
			moving = false
		default:
			rcm(t, "check", c.Addr(), "--search-multiple-owners").ok().omits("rcm fix", "atomic-migration")
		}
	}
	mover.wait().ok()
}

// Guarantee: a subscriber that is not rcm is reported as foreign, and never disconnected.
func TestAForeignSubscriberToTheLockIsNamedAsSuch(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2})
	server := c.Masters[1]
	subscription := server.Subscribe(t.Context(), cluster.LockChannel)
	defer subscription.Close()
	_, err := subscription.Receive(t.Context())
	testbed.Must(t, err)
	id, _, _ := strings.Cut(strings.TrimPrefix(server.Must("CLIENT", "LIST", "TYPE", "pubsub"), "id="), " ")

	words := []string{"foreign subscriber", server.Addr(), fmt.Sprintf("client ID %s,", id)}
	rcm(t, "rebalance", c.Addr()).exits(3).says(words...).omits("another rcm is changing")
	rcm(t, "info", c.Addr()).ok().says(words...)
	rcm(t, "check", c.Addr()).ok().says(words...).says("warning foreign-lock")

	// A user who may not run CLIENT still connects and locks, and is told no more than is known.
	for _, node := range c.Masters {
		node.Must("ACL", "SETUSER", "narrow", "on", "nopass", "~*", "&*", "+@all", "-client", "-hello")
	}
	rcm(t, "rebalance", c.Addr(), "--user", "narrow").exits(3).says("needs CLIENT LIST").omits("foreign")
	testbed.Must(t, subscription.Close())
	awaitUnlocked(t, c)
	rcm(t, "rebalance", c.Addr(), "--user", "narrow").ok().omits("warning")
}

// cutOffAt returns an address map through proxies that stop forwarding at the nth command with
// some words, and keep the servers' connections open, as when a host vanishes.
func cutOffAt(t *testing.T, c *testbed.Cluster, nth int64, words ...string) (addresses map[cluster.Address]cluster.Address, heal func()) {
	addresses, healed := map[cluster.Address]cluster.Address{}, make(chan struct{})
	var seen atomic.Int64
	for _, server := range c.Members() {
		proxy := testbed.NewProxy(t, server.Address)
		proxy.SetJudge(func(command []string) testbed.Verdict {
			if hasWords(command, words...) {
				seen.Add(1)
			}
			if seen.Load() >= nth {
				<-healed
			}
			return testbed.Pass
		})
		addresses[server.Address] = proxy.Address
	}
	heal = sync.OnceFunc(func() { close(healed) })
	t.Cleanup(heal)
	return addresses, heal
}

// Guarantee: a dead holder's lock lapses after 45 seconds. A holder that was only frozen or
// cut off has stopped by then.
func TestADeadHoldersLockLapses(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2})
	c.Load(5000, 20)
	want := c.Contents()
	changing, _ := documentedRights(t, "rcm-admin", "changing")
	setUser(t, c.Masters, "admin", append(changing, "nopass")...)
	setUser(t, c.Masters, "narrow", append(withoutRules(changing, "+client|kill"), "nopass")...)

	addresses, heal := cutOffAt(t, c, 300, "SETSLOT", "NODE")
	client := cluster.NewClient(cluster.Options{Name: "vanishing", AddressMap: addresses}, c.Masters[0].Address)
	defer client.Close()
	s, err := client.Observe(t.Context())
	testbed.Must(t, err)
	held, release, err := client.Lock(lease.WithTerm(t.Context(), 6*time.Second), s)
	testbed.Must(t, err)
	defer release()
	foreign := c.Masters[0].Subscribe(t.Context(), cluster.LockChannel)
	defer foreign.Close()
	rcm(t, "fix", c.Addr()).exits(3)

	plan, err := rebalance.Plan(s, rebalance.Options{Weights: map[cluster.NodeID]float64{c.Masters[0].ID: 2}})
	testbed.Must(t, err)
	job, err := reshard.NewMover(client, reshard.Options{Atomic: reshard.AtomicNever}).Check(held, s, plan)
	testbed.Must(t, err)
	if _, err := job.Run(held); !errors.Is(err, cluster.ErrLockLost) {
		t.Fatalf("the move ended with %v", err)
	}

	awaitTrue(t, "the lock lapses", func() bool {
		time.Sleep(200 * time.Millisecond) // only to spare the CPU
		return strings.Contains(rcm(t, "rebalance", c.Addr(), "--user", "narrow").stderr, "+client|kill")
	})
	rcm(t, "rebalance", c.Addr(), "--user", "admin").exits(3).says("foreign subscriber")
	for _, server := range c.Masters {
		if clients := server.Must("CLIENT", "LIST"); strings.Contains(clients, "vanishing") {
			t.Fatalf("a late command could still reach %s:\n%s", server, clients)
		}
	}
	if clients := c.Masters[0].Must("CLIENT", "LIST", "TYPE", "pubsub"); clients == "" {
		t.Fatal("the foreign subscriber was disconnected")
	}
	testbed.Must(t, foreign.Close())
	awaitUnlocked(t, c)
	rcm(t, "fix", c.Addr()).ok()

	heal()
	if err := client.Conn(s.Entry).Do(context.WithoutCancel(held), "CLUSTER", "BUMPEPOCH").Err; !errors.Is(err, cluster.ErrLockLost) {
		t.Fatalf("the old holder's command ended with %v", err)
	}
	expectClosed(t, c)
	want.Expect(t, c.Contents())
}

func withoutRules(rules []string, dropped ...string) []string {
	return slices.DeleteFunc(slices.Clone(rules), func(rule string) bool { return slices.Contains(dropped, rule) })
}

// Guarantee: a user who cannot take the lock changes nothing.
func TestAUserWhoCannotLockIsRefused(t *testing.T) {
	t.Parallel()
	testbed.Needs(t, "ACLs with channels", testbed.Version(t).AtLeast(6, 2))
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2})
	changing, _ := documentedRights(t, "rcm-admin", "changing")
	changing = append(changing, "nopass")
	setUser(t, c.Masters, "admin", changing...)
	change := []string{"rebalance", c.Addr(), "--weight", c.Addr() + "=1.1", "--user", "admin", "--allow-unlocked"}
	expectUnchanged(t, c, func() {
		for _, missing := range []string{"&rcm:lock +subscribe +pubsub|numsub", "&rcm:lock", "+pubsub|numsub"} {
			setUser(t, c.Masters[1:], "admin", withoutRules(changing, strings.Fields(missing)...)...)
			rcm(t, change[:6]...).exits(1).says(c.Masters[1].Addr(), "rules "+missing+" to")
			rcm(t, change...).exits(1).says("NOPERM")
		}
	})
	setUser(t, c.Masters, "admin", changing...)
	rcm(t, change[:6]...).ok().says("Moved")
}
