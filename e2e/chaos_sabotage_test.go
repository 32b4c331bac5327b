package e2e

import (
	"errors"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

// The mover is broken from outside, by changing or adding to what it sends, so
// that the binary needs no switch for it.
func TestChaosCatchesABrokenMover(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		run  func(*trial)
		want error
	}{
		"it leaves keys behind": {want: testbed.ErrLostWrite, run: func(tr *trial) {
			tr.set(stepList.of(tr.ends, func(command []string) testbed.Verdict {
				command[3] = "0"
				return testbed.Altered
			}))
			tr.command().run() // rcm may notice the loss too
		}},
		"it copies keys while clients can still delete them": {want: testbed.ErrReturned, run: func(tr *trial) {
			source, target := tr.ends[theSource], tr.ends[theTarget]
			trap, rcm := tr.trap(tr.t, tr.ends, stepMigrating, 1), tr.command("--connect-timeout", "60").background()
			trap.await(rcm)
			for _, slot := range tr.filled[:5] {
				for _, key := range source.ClusterGetKeysInSlot(tr.t.Context(), int(slot), 100).Val() {
					source.Do(tr.t.Context(), "MIGRATE", target.Address.Host, target.Address.Port, key, 0, 60_000, "COPY")
				}
			}
			tr.writer.AwaitSteps()
			trap.release(testbed.Pass)
			rcm.wait() // rcm may notice too
		}},
		"it leaves a marker behind": {want: errStillOpen, run: func(tr *trial) {
			tr.command().run().ok()
			tr.ends[theSource].Must("CLUSTER", "SETSLOT", int(tr.filled[0]), "IMPORTING", string(tr.ends[theTarget].ID))
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			tr := newTrial(newArena(t), 1, mishap{fault: fault{ofNode: true}})
			test.run(tr)
			if err := tr.verdict(); !errors.Is(err, test.want) {
				t.Errorf("want the verdict %q, got %v", test.want, err)
			}
		})
	}
}
