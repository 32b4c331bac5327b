package e2e

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

var chaosSeeds = flag.String("seeds", "quick", "the seeds for TestChaos, TestDisasters and the lifecycle test: quick, all, or numbers such as 17 or 0-999")

var onlyCopies = flag.Bool("only-copies", false, "have every seed of TestChaos move by copying")

// mishap is a fault and the step at which it strikes.
type mishap struct {
	fault fault
	step  step
}

func (m mishap) String() string { return fmt.Sprintf("%s at %q", m.fault.name, m.step.name) }

// mishapsOn returns every mishap that a server can have. Seeds take them in turn.
func mishapsOn(version cluster.Version) (all []mishap) {
	protocols := [][]step{protocol, atomicProtocol(version)}
	if *onlyCopies {
		protocols = nil
	}
	if compat.SetSlotInScripts.In(version) {
		protocols = append(protocols, copyProtocol(version))
	}
	for _, steps := range protocols {
		for _, fault := range faults {
			for _, step := range steps {
				if (!step.aside || !fault.ofNode) && (step.copies || !fault.ofCopy) {
					all = append(all, mishap{fault, step})
				}
			}
		}
	}
	return all
}

// chooseSeeds returns those that the flag names, among count in all.
func chooseSeeds(t *testing.T, count int, isQuick func(seed int) bool) (seeds []int) {
	if *chaosSeeds == "quick" || *chaosSeeds == "all" {
		for seed := range count {
			if *chaosSeeds == "all" || isQuick(seed) {
				seeds = append(seeds, seed)
			}
		}
		return seeds
	}
	chosen, err := cluster.ParseSlots(*chaosSeeds) // the same notation
	testbed.Must(t, err)
	for seed := range chosen.All() {
		seeds = append(seeds, int(seed))
	}
	return seeds
}

// Guarantee: a move loses no acknowledged write and revives no deleted key, even if every
// shard then fails over or restarts from its AOF. It continues through a failover of either
// side, and the next run closes any slots that a fault leaves open.
func TestChaos(t *testing.T) {
	t.Parallel()
	mishaps := mishapsOn(testbed.Version(t))
	// The quick set cuts the connection and kills rcm at every step, by turns before and
	// after it, and has each other fault strike while keys are on both sides. A move by copying has
	// its own test for kills, and leaves MIGRATE half of its share.
	seeds := chooseSeeds(t, len(mishaps), func(seed int) bool {
		m := mishaps[seed]
		switch {
		case m.step.copies:
			return m.fault.everyStep && seed%4 == 0 || !m.fault.everyStep && m.step.name == []step{stepPause, stepSwitch}[seed%2].name
		case canCopy(t) && seed/2%2 == 1:
			return false
		}
		return m.fault.everyStep && seed%2 == 0 || !m.fault.everyStep && m.step.name == stepMigrate.name
	})
	for _, seed := range slices.Backward(seeds) { // the slow ones first
		t.Run(strconv.Itoa(seed), func(t *testing.T) {
			t.Parallel()
			playSeed(t, seed, mishaps[seed%len(mishaps)])
		})
	}
}

func playSeed(t *testing.T, seed int, m mishap) {
	s := drawSetup(seed)
	s.mixed, s.replays = s.mixed && !m.step.atomic, m.step.copies
	t.Logf("%s, with %s", m, s)
	var tr *trial
	defer func() {
		if t.Failed() {
			t.Logf("repeat it with: make chaos SEEDS=%d\n%s", seed, tr.story())
		}
	}()
	tr = newTrial(newArenaWith(t, s), seed, m)
	tr.strike(m.fault, m.step)
	testbed.Must(t, tr.runAgain())
	testbed.Must(t, tr.verdict())
	if !versionOf(tr.ends[theSource]).AtLeast(7, 0) { // before 6.2.8, a demoted master takes no writes for 10 s
		tr.catchUp(tr.master(tr.ends[theSource]))
	}
	tr.expectDurable(tr.Cluster, seed)
}

// trial is one move, under a client that writes and deletes keys in its slots.
type trial struct {
	*arena
	random *rand.Rand
	ends   ends
	slots  cluster.SlotSet
	filled []cluster.Slot // those of the slots that have keys
	args   []string
	writer *testbed.Writer
	still  testbed.Contents // the keys that no client touches

	runs []result
	// forgiven are the keys that may come back after a delete, besides those that rcm names.
	forgiven []string
	// wroteTwice says that a promoted source took writes to keys that had moved, while no rcm ran.
	wroteTwice bool
}

func newTrial(a *arena, seed int, m mishap) *trial {
	a.t.Helper()
	tr := &trial{arena: a, random: rand.New(rand.NewPCG(uint64(seed), 0))} //nolint:gosec // seeds repeat
	a.settle()
	masters := slices.Clone(a.Masters)
	tr.random.Shuffle(len(masters), func(i, j int) { masters[i], masters[j] = masters[j], masters[i] })
	if a.mixed { // slots can only leave the older shard
		masters = []*testbed.Server{a.Masters[2], a.Masters[1], a.Masters[0]}
	}
	tr.ends = ends{theSource: masters[2], theTarget: masters[0]}
	sources := masters[1:]
	// While a node is being stopped, nothing may be on its way.
	if m.fault.ofNode || tr.random.IntN(2) == 0 {
		sources = masters[2:]
	}
	var hot []string
	for _, source := range sources {
		// One move in four takes more than one window.
		share := source.Slots().Lowest([]int{8, 8, 8, 520}[tr.random.IntN(4)])
		all := slices.Collect(share.All())
		tr.slots = tr.slots.Union(share)
		for _, slot := range slices.Concat(all[:5], all[len(all)-3:]) {
			tr.filled = append(tr.filled, slot)
			for i := range 12 {
				hot = append(hot, testbed.KeyIn(slot, "hot"+strconv.Itoa(i)))
			}
			source.Must("MSET", testbed.KeyIn(slot, "a"), seed, testbed.KeyIn(slot, "b"), seed, testbed.KeyIn(slot, "c"), seed)
		}
	}
	outrank(a.t, tr.ends[theSource], tr.ends[theTarget])
	if m.step.copies { // a value that travels as a dump
		masters[2].Must("HSET", testbed.KeyIn(masters[2].Slots().Ranges()[0].First, "hash"), "field", seed)
	}
	tr.still = a.Contents()
	tr.args = []string{"reshard", tr.entries(), "--slot-range", tr.slots.String(), "--yes", "--rescue-dir", a.t.TempDir()}
	if m.step.copies {
		tr.args = append(tr.args, "--atomic", "never")
	} else if !m.step.atomic {
		tr.args = append(tr.args, "--migrate")
	}
	if tr.random.IntN(2) == 0 {
		tr.args = append(tr.args, "--pipeline", "3")
	}
	tr.writer = a.StartHardyWriter(uint64(seed), hot)
	tr.writer.AwaitSteps()
	return tr
}

// entries lets any node be the one through which rcm finds the others.
func (tr *trial) entries() string {
	addresses := testbed.Addrs(tr.Members()...)
	return addresses[tr.random.IntN(len(addresses))]
}

// outrank leaves the source with the higher epoch, which is the hard case.
func outrank(t *testing.T, source, target *testbed.Server) {
	t.Helper()
	testbed.Eventually(t, func() error {
		source.Must("CLUSTER", "BUMPEPOCH")
		if source.View().Own().Epoch <= target.View().Own().Epoch {
			return errors.New("the source has not heard the target's epoch")
		}
		return nil
	})
}

func (tr *trial) command(flags ...string) *process {
	return tr.site.command(slices.Concat(tr.args, []string{"--to", tr.master(tr.ends[theTarget]).Addr()}, flags)...)
}

// strike runs rcm, and has a fault strike at a step.
func (tr *trial) strike(f fault, s step) {
	tr.t.Helper()
	nth := 1
	if s.repeats {
		nth += 1 + tr.random.IntN(3)
	}
	trap := tr.trap(tr.t, tr.ends, s, nth)
	// Only a fault that is meant to may run into a timeout.
	b := &blow{tr, trap, tr.command(append([]string{"--connect-timeout", "60"}, f.flags...)...).background()}
	trap.await(b.rcm)
	// The writer may be held by the source, or by a pause that it would outlast.
	if !b.isAt(stepRestore) && (!b.isAt(stepMark, stepUnpause, stepSwitch, stepEndOfSwitch, stepBeforeClaim) || tr.random.IntN(2) == 0) {
		tr.writer.AwaitSteps()
	}
	f.strike(b)
}

// runAgain is what a user does after any fault.
func (tr *trial) runAgain() error {
	tr.writer.AwaitSteps()
	awaitUnlocked(tr.t, tr.Cluster)
	awaitWritable(tr.t, tr.Cluster)
	tr.runs = append(tr.runs, tr.command().run())
	// If rcm is not running when a promoted Redis 7.0 replica drops slots, it takes the fix that it advises.
	if compat.DropsNewestSlots.In(testbed.Version(tr.t)) && strings.Contains(tr.runs[len(tr.runs)-1].stderr, "uncovered-slots") {
		tr.runs = append(tr.runs, tr.site.command("fix", tr.Addr(), "--yes", "--rescue-dir", tr.t.TempDir()).run(), tr.command().run())
	}
	if tr.wroteTwice && strings.Contains(tr.runs[len(tr.runs)-1].stderr, "both ends may have taken writes") {
		tr.runs = append(tr.runs, tr.command("--allow-data-loss").run())
	}
	// Keys on both nodes, under a client that deletes, stop the run that finds them.
	if tr.wroteTwice && !revivedSlots(tr.runs[len(tr.runs)-1]).IsZero() {
		tr.runs = append(tr.runs, tr.command().run())
	}
	if last := tr.runs[len(tr.runs)-1]; last.code != 0 {
		return errors.New("the second run failed")
	}
	return nil
}

var errStillOpen = errors.New("slots are still open")

// verdict returns all that is wrong with the cluster after a trial.
func (tr *trial) verdict() error {
	var wrong []error
	if open := openSlots(tr.Cluster); !open.IsZero() {
		wrong = append(wrong, fmt.Errorf("%w: %s", errStillOpen, open))
	}
	if left := tr.slots.Minus(tr.master(tr.ends[theTarget]).Slots()); !left.IsZero() {
		wrong = append(wrong, fmt.Errorf("the target lacks the slots %s", left))
	}
	tr.writer.AwaitSteps()
	faults := tr.writer.Faults()
	for _, key := range slices.Sorted(maps.Keys(faults)) {
		named := slices.ContainsFunc(tr.runs, func(r result) bool { return revivedSlots(r).Has(cluster.KeySlot(key)) })
		if !errors.Is(faults[key], testbed.ErrReturned) || !named && !slices.Contains(tr.forgiven, key) {
			wrong = append(wrong, faults[key])
		}
	}
	if len(wrong) > 0 {
		return errors.Join(wrong...)
	}
	contents := tr.Contents()
	maps.DeleteFunc(contents, func(key, _ string) bool { return strings.Contains(key, "}hot") })
	tr.still.Expect(tr.t, contents)
	return nil
}

// story is for whoever has to find out why a seed failed.
func (tr *trial) story() string {
	if tr == nil {
		return ""
	}
	text := fmt.Sprintf("from %s to %s\n", tr.ends[theSource], tr.ends[theTarget])
	for _, run := range tr.runs {
		text += run.String() + "\n"
	}
	for _, server := range tr.Members() {
		lines := strings.SplitAfter(server.Log(), "\n")
		text += fmt.Sprintf("--- log of %s (%s)\n%s", server, server.ID.Short(), strings.Join(lines[max(len(lines)-15, 0):], ""))
		if saved, err := os.ReadFile(filepath.Join(server.Dir, "nodes.conf")); err == nil {
			text += "its own entry: " + regexp.MustCompile("myself.*").FindString(string(saved)) + "\n"
		}
	}
	return text
}
