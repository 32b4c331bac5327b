package e2e

import (
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// mostOpen runs rcm, and returns the most slots that were between the source's MIGRATING
// and the target's claim at one time.
func (p *passage) mostOpen(rcm *process) (most int) {
	p.t.Helper()
	var mu sync.Mutex
	open := map[string]bool{}
	p.set(func(at *testbed.Server, command []string) testbed.Verdict {
		mu.Lock()
		defer mu.Unlock()
		if at == p.source && hasWords(command, "SETSLOT", "MIGRATING") {
			open[command[2]] = true
		} else if at == p.target && hasWords(command, "SETSLOT", "NODE") {
			delete(open, command[2])
		}
		most = max(most, len(open))
		return testbed.Pass
	})
	rcm.run().ok()
	mu.Lock()
	defer mu.Unlock()
	return most
}

// Guarantee: on a source with clients, a slot is open for about one burst.
func TestManySlotsAreOpenOnlyWhereNobodyIsServed(t *testing.T) {
	t.Parallel()
	const oneBurst = 64
	for name, test := range map[string]struct {
		connect func(p *passage)
		narrow  bool
	}{
		"no client":          {func(*passage) {}, false},
		"a waiting client":   {func(p *passage) { p.source.Conn().Get(p.t.Context(), testbed.KeyIn(0, "")) }, true},
		"a replica's reader": {func(p *passage) { p.Replicas[0].Conn().ReadOnly(p.t.Context()) }, true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := newPassage(t, testbed.Layout{Masters: 2, Replicas: 1}, 10_000)
			p.source.Must("CLIENT", "KILL", "TYPE", "normal") // those that loaded the keys
			test.connect(p)
			if most := p.mostOpen(p.reshard("0-699")); most <= oneBurst != test.narrow {
				t.Errorf("%d slots were open at once", most)
			}
			p.expectWhole()
		})
	}
}

// Guarantee: fix keeps slots open no longer than a move does.
func TestFixClosesEachSlotAsSoonAsItIsEmpty(t *testing.T) {
	t.Parallel()
	p := newPassage(t, testbed.Layout{Masters: 2}, 0)
	const slots = 100
	for slot := range cluster.Slot(slots) {
		p.source.Must("MSET", testbed.KeyIn(slot, "a"), 1, testbed.KeyIn(slot, "b"), 2)
	}
	p.want = p.Contents()
	for slot := range cluster.Slot(slots) {
		breakage{slot: slot}.set(p.target, "IMPORTING", p.source)
		breakage{slot: slot}.set(p.source, "MIGRATING", p.target)
		p.source.Must("MIGRATE", p.target.Address.Host, p.target.Address.Port, testbed.KeyIn(slot, "a"), 0, 60_000)
	}
	r, trap := p.holdAt(stepClaim, 1, command(t, "fix", p.Addr()))
	if emptied := slots - p.source.DBSize(t.Context()).Val(); emptied > 6 {
		t.Errorf("%d slots were emptied before the first was closed", emptied)
	}
	trap.release(testbed.Pass)
	r.wait().ok()
	p.expectWhole()
}

func TestAMarkerThatOnlyAReplicaHasKeptIsCleared(t *testing.T) {
	t.Parallel()
	testbed.Needs(t, "markers on replicas", testbed.Version(t).Valkey)
	p := newPassage(t, testbed.Layout{Masters: 2, Empty: 1}, 1000)
	p.target = p.Masters[1]
	replica := p.Empty[0]
	// It syncs while a slot is open, and is not yet online when the slot closes.
	r, trap := p.holdMidway(p.reshard("0", "--connect-timeout", "60"))
	p.source.Must("CONFIG", "SET", "rdb-key-save-delay", 5000)
	replica.Must("CLUSTER", "REPLICATE", string(p.source.ID))
	awaitTrue(t, "the sync begins", func() bool { return p.source.Field("rdb_bgsave_in_progress") == "1" })
	verifying := p.trap(t, ends{p.source, p.target}, step{name: "count again", at: theTarget, words: stepCount.words, after: &stepRelease}, 1)
	trap.release(testbed.Pass)
	verifying.await(r)
	awaitTrue(t, "the replica is online", func() bool {
		return replica.Field("master_link_status") == "up" && strings.Contains(p.source.Field("slave0"), "state=online")
	})
	verifying.release(testbed.Pass)
	r.wait().ok()
	p.expectWhole()
}

// Guarantee: the plan names the slots that will stay open for more than one burst.
func TestThePlanNamesSlotsThatAreTooBigForABurst(t *testing.T) {
	t.Parallel()
	p := newPassage(t, testbed.Layout{Masters: 2}, 100_000)
	bigSlots := func(flags ...string) (slots []cluster.Slot) {
		for _, big := range decode[movePlan, ignored](p.reshard("0-99", append(flags, "--dry-run", "--json")...).run().ok()).Plan.BigSlots {
			if slots = append(slots, big.Slot); big.Seconds <= 0 {
				t.Errorf("slot %d has no estimate", big.Slot)
			}
		}
		return slots
	}
	expect := func(got []cluster.Slot, want ...cluster.Slot) {
		t.Helper()
		if !slices.Equal(got, want) {
			t.Errorf("the big slots are %v, want %v", got, want)
		}
	}
	expect(bigSlots())
	p.LoadNamed(testbed.KeyIn(7, ""), 900, 10)
	expect(bigSlots(), 7)
	expect(bigSlots("--max-stall", "100ms"))
	p.source.Must("SET", testbed.KeyIn(9, ""), strings.Repeat("x", 80<<20))
	expect(bigSlots(), 9, 7)
	p.reshard("0-99", "--dry-run").run().ok().says("TRYAGAIN", "slot 9, with", "may be open for")
}
