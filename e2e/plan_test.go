package e2e

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// review saves the plan of a command line, and returns that line with --plan.
func review(t *testing.T, args ...string) (withPlan []string) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "plan.json")
	testbed.Must(t, os.WriteFile(path, []byte(rcm(t, append(args, "--dry-run", "--json")...).stdout), 0o600))
	return append(slices.Clip(args), "--plan", path)
}

func TestAReviewedPlanRunsOnlyWhileItHolds(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Spec: quickToServe, Masters: 3, Spare: 1})
	c.Load(3000, 20)
	a, b := c.Masters[0], c.Masters[1]
	outdated := func(args ...string) {
		t.Helper()
		expectUnchanged(t, c, func() { rcm(t, append(args, "--json")...).exits(1).says(`"plan-outdated"`) })
	}

	reshard := review(t, "reshard", c.Addr(), "--from", a.Addr(), "--to", b.Addr(), "--slots", "1000")
	grow := review(t, applyArgs(c.Nodes(), 0)...)
	idle := review(t, "rebalance", c.Addr())
	rcm(t, append(reshard, "--dry-run")...).ok()
	outdated(append(slices.Clone(reshard), "--slots", "999")...)
	rcm(t, "rebalance", c.Addr(), "--plan", reshard[len(reshard)-1]).exits(2).says("no plan from 'rcm rebalance")
	rcm(t, "rebalance", c.Addr(), "--plan", "main_test.go").exits(2).says("is not the output of --dry-run --json")
	rcm(t, "rebalance", c.Addr(), "--plan", "").exits(2).says("--plan is empty")
	atTerminal(t, reshard...).wait().ok() // and asks nothing
	expectCounts(t, c.Masters, 4461, 6462, 5461)
	outdated(reshard...)
	outdated(grow...)
	outdated(idle...)

	// New keys would make a new plan choose other slots.
	type moves struct{ Moves []struct{ Slots string } }
	balance := review(t, "rebalance", c.Addr(), "--by", "keys")
	reviewed := decode[moves, ignored](rcm(t, append(balance, "--dry-run", "--json")...).ok()).Plan
	c.LoadNamed(testbed.KeyIn(16000, ""), 2000, 20)
	outdated(append(slices.Clone(balance), "--weight", a.Addr()+"=2")...)
	outdated(append(slices.Clone(balance), "--max-slots", "10")...)
	if ran := decode[moves, ignored](rcm(t, append(balance, "--json")...).ok()).Plan; len(ran.Moves) == 0 || !slices.Equal(ran.Moves, reviewed.Moves) {
		t.Fatalf("moved %v, and reviewed %v", ran, reviewed)
	}

	// PowerShell saves output as UTF-16.
	want := c.Contents()
	grow = review(t, applyArgs(c.Nodes(), 0)...)
	text, err := os.ReadFile(grow[len(grow)-1])
	testbed.Must(t, err)
	text, err = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().Bytes(text)
	testbed.Must(t, err)
	testbed.Must(t, os.WriteFile(grow[len(grow)-1], text, 0o600)) //nolint:gosec // the test's own file
	a.Must("CONFIG", "SET", "save", "3600 1")
	atTerminal(t, grow...).wait().exits(1).says("--allow-data-loss")
	a.Must("CONFIG", "SET", "save", "")
	rcm(t, grow...).ok()
	expectApplied(t, c.Nodes(), 0, false)
	want.Expect(t, c.Contents())
}

func TestRebalanceExcludesShardsAndNamesItsFullSyncs(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 3, Replicas: 1})
	kept, drained := c.Masters[0].Slots(), c.Masters[2]
	args := []string{"rebalance", c.Addr(), "--weight", drained.Addr() + "=0", "--exclude", c.Replicas[0].Addr()}
	rcm(t, "rebalance", c.Addr(), "--exclude", "zzz").exits(1).says("no single node")
	rcm(t, append(args, "--exclude", drained.Addr())...).exits(2).says("both --weight and --exclude")
	rcm(t, append(args, "--dry-run")...).ok().says("That takes about", drained.Addr()+" then syncs in full", c.Replicas[2].Addr()+" then syncs in full")
	drained.Must("CONFIG", "SET", "cluster-allow-replica-migration", "no")
	rcm(t, args...).ok().omits("in full", "leaving out")
	expectCounts(t, c.Masters, kept.Len(), cluster.SlotCount-kept.Len(), 0)
}

func TestRebalancePassesOverHeavySlots(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 3, Empty: 1})
	for _, master := range c.Masters { // as redis-benchmark --cluster does
		c.LoadNamed(testbed.KeyIn(master.Slots().Ranges()[0].First, ""), 2000, 10)
	}
	type size struct{ Slots, Keys int }
	if classic := decode[size, ignored](rcm(t, "--cluster", "rebalance", c.Addr(), "--cluster-use-empty-masters", "--dry-run", "--json").ok()).Plan; classic != (size{4096, 6000}) {
		t.Errorf("the classic spelling would move %+v", classic)
	}
	if moved := decode[ignored, size](rcm(t, "rebalance", c.Addr(), "--use-empty-masters", "--json").ok()).Result; moved != (size{4096, 0}) {
		t.Errorf("moved %+v, want 4,096 empty slots", moved)
	}
}

func TestSpreadSaysWhetherAHostMayBeLost(t *testing.T) {
	t.Parallel()
	rcm(t, "spread", formOn(t, "223", "344").Addr(), "--dry-run").ok().says("is safe against the loss of any one host")
	rcm(t, "spread", formOn(t, "223", "332").Addr(), "--dry-run").ok().says("is not safe against the loss of a host", "127.0.0.2")
}
