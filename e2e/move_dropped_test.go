package e2e

import (
	"os"
	"strings"
	"testing"
	"time"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// drop is a move that is held while its target fails over, and the promoted replica
// deletes the keys of a slot that had just arrived.
type drop struct {
	*arena
	t                 *testing.T
	demoted, promoted *testbed.Server
	want              testbed.Contents
	rcm               *running
	trap              *trap
}

func startDrop(t *testing.T) *drop {
	t.Helper()
	version := testbed.Version(t)
	testbed.Needs(t, "the fault of Redis 7.0.13 to 7.0.15", version.Major == 7 && version.Minor == 0 && version.Patch >= 13)
	a := newArena(t)
	source, target := a.Masters[0], a.Masters[2]
	for slot := range cluster.Slot(200) {
		source.Must("MSET", testbed.KeyIn(slot, "a"), 1, testbed.KeyIn(slot, "b"), 2)
	}
	source.Must("SET", testbed.KeyIn(0, "volatile"), 3, "EX", 3600)
	d := &drop{arena: a, t: t, demoted: target, promoted: a.partner(target), want: a.Contents()}
	// A ping that only the demoted master has counted would force a full sync.
	target.Must("CONFIG", "SET", "repl-ping-replica-period", 3600)
	d.trap = a.trap(t, ends{source, target}, stepClaim, 2)
	d.rcm = command(t, "reshard", source.Addr(), "--to", target.Addr(), "--slot-range", "0-199", "--yes", "--json", "--migrate",
		"--connect-timeout", "60", "--rescue-dir", t.TempDir()).background()
	d.trap.await(d.rcm)
	awaitTrue(t, "the replica has not heard of slot 0", func() bool { return d.promoted.View().Member(target.ID).Slots.Has(0) })
	return d
}

// failOver returns when slot 0 has lost its keys on the promoted replica.
func (d *drop) failOver() {
	d.t.Helper()
	// This has the effect of an older list of slots that is read after a newer one.
	// The flag travels in the same message, and shows that it has been read.
	for _, step := range [][2]string{{"DELSLOTS", "no"}, {"ADDSLOTS", "yes"}} {
		d.demoted.Must("CLUSTER", step[0], 0)
		d.demoted.Must("CONFIG", "SET", "cluster-replica-no-failover", step[1])
		awaitTrue(d.t, "the replica has no new message from its master", func() bool {
			return d.promoted.View().Member(d.demoted.ID).Flags.Has(cluster.FlagNoFailover) == (step[1] == "yes")
		})
	}
	d.catchUp(d.demoted)
	d.demoted.Freeze()
	awaitTrue(d.t, "the replica has no ping under way", func() bool {
		flags := d.promoted.View().Member(d.demoted.ID).Flags
		return flags.Has(cluster.FlagSuspected) || flags.Has(cluster.FlagFailed)
	})
	d.promoted.Must("CLUSTER", "FAILOVER", "TAKEOVER")
	d.demoted.Thaw()
	awaitTrue(d.t, "slot 0 has kept its keys", func() bool { return d.promoted.Must("CLUSTER", "COUNTKEYSINSLOT", 0) == "0" })
	testbed.Eventually(d.t, func() error { return expectField(d.demoted, "role", "slave") })
}

func (d *drop) resume() result {
	d.trap.release(testbed.CutBefore)
	return d.rcm.wait()
}

// Guarantee: moved keys that a promoted Redis 7.0 replica deletes are copied back.
func TestKeysThatAPromotedTargetDropsAreCopiedBack(t *testing.T) {
	t.Parallel()
	d := startDrop(t)
	expiring := testbed.KeyIn(0, "expiring")
	d.demoted.Must("SET", expiring, 4, "PX", 5000)
	d.failOver()
	testbed.Eventually(t, func() error { return expectField(d.demoted, "master_link_status", "up") })
	reader := d.demoted.Conn()
	defer reader.Close()
	testbed.Must(t, reader.ReadOnly(t.Context()).Err())
	awaitTrue(t, "the key has not expired", func() bool { ttl, err := reader.PTTL(t.Context(), expiring).Result(); return err == nil && ttl < 0 })

	d.resume().ok().says("deleted the keys of slot 0", "copied 3 keys back", d.demoted.Addr())
	expectClosed(t, d.Cluster)
	d.want.Expect(t, d.Contents())
	if ttl := d.promoted.TTL(t.Context(), testbed.KeyIn(0, "volatile")).Val(); ttl < 50*time.Minute || ttl > time.Hour {
		t.Errorf("the key that had an hour to live now has %v", ttl)
	}
	d.settle()
	rcm(t, "check", d.Addr()).ok().omits("diverged")
}

// Guarantee: fix copies back the keys that Redis 7.0 drops after rcm was killed.
func TestFixCopiesBackKeysThatWereDroppedAfterAKill(t *testing.T) {
	t.Parallel()
	d := startDrop(t)
	d.rcm.kill()
	d.trap.release(testbed.CutBefore)
	awaitUnlocked(t, d.Cluster)
	d.failOver()
	testbed.Eventually(t, func() error { return expectField(d.demoted, "master_link_status", "up") })
	rcm(t, "rebalance", d.Addr()).exits(1).says("uncovered-slots", "rcm fix")
	rcm(t, "fix", d.Addr(), "--rescue-dir", t.TempDir()).ok().says("copied 3 keys back")
	expectClosed(t, d.Cluster)
	d.want.Expect(t, d.Contents())
}

// Guarantee: dropped keys that only a replica without a link has go to the rescue file.
func TestDroppedKeysAreSavedFromAReplicaThatHasNoLink(t *testing.T) {
	t.Parallel()
	d := startDrop(t)
	d.demoted.Must("CONFIG", "SET", "masterauth", "wrong")
	d.failOver()
	result := decode[ignored, moveResult](d.resume().exits(1).says("without the keys of slot 0", "rescue file")).Result
	saved, err := os.ReadFile(result.RescueFile)
	testbed.Must(t, err)
	if strings.Count(string(saved), "RESTORE") != 3 || result.LostSlots != "0" {
		t.Errorf("the lost slots are %q, and the rescue file holds\n%s", result.LostSlots, saved)
	}
	expectClosed(t, d.Cluster)
}

func TestDroppedKeysComeFromTheReplicaThatIsInSync(t *testing.T) {
	t.Parallel()
	d := startDrop(t)
	sibling := d.start(1)[0]
	sibling.Meet(d.Members()...)
	testbed.Eventually(t, func() error { return sibling.ClusterReplicate(t.Context(), string(d.demoted.ID)).Err() })
	testbed.Eventually(t, func() error { return expectField(sibling, "master_link_status", "up") })
	sibling.Must("CONFIG", "SET", "masterauth", "wrong")
	d.failOver()
	testbed.Eventually(t, func() error { return expectField(d.demoted, "master_link_status", "up") })
	awaitTrue(t, "the sibling does not follow the promoted replica", func() bool { return sibling.View().Own().MasterID == d.promoted.ID })
	d.resume().ok().says("copied 3 keys back", d.demoted.Addr()).omits("rescue file")
	d.want.Expect(t, d.Contents())
}

// Guarantee: if dropped keys cannot be recovered, the move fails and names their slots.
func TestDroppedKeysThatNoReplicaHasFailTheMove(t *testing.T) {
	t.Parallel()
	d := startDrop(t)
	d.failOver()
	testbed.Eventually(t, func() error { return expectField(d.demoted, "master_link_status", "up") })
	d.demoted.Kill()
	d.resume().exits(1).says("data may be lost in slot 0", "3 keys")
}
