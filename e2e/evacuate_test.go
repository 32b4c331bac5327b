package e2e

import (
	"fmt"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestEvacuate(t *testing.T) {
	t.Parallel()
	c := formOn(t, "223", "344")
	verify := loaded(t, c)
	evacuate := func(args ...string) *process { return command(t, append([]string{"evacuate", c.Addr()}, args...)...) }

	evacuate("nowhere.invalid").run().exits(1).says("no host or zone")
	evacuate("a", "--zone", "127.0.0.2=a,127.0.0.3=a").run().exits(1).says(c.Masters[0].Addr() + " has no replica elsewhere")
	cutReplication(t, c.Replicas[1])
	evacuate("127.0.0.2").run().exits(1).says("cannot take over").omits("--force")
	c.Replicas[1].Must("CONFIG", "SET", "masterauth", "")
	testbed.Settle(t, c.Members()...)
	evacuate("127.0.0.2", "--dry-run").run().ok().says("Fail over 2 masters", "keeps all slots and a majority")
	expectReplicaOf(t, c.Replicas[0], c.Masters[0])

	killAt(evacuate("127.0.0.2"), "CLUSTER FAILOVER", testbed.CutBefore, c.Replicas[1]).run().exits(-1)
	awaitUnlocked(t, c)
	evacuate("127.0.0.2").run().ok().says("(3 of 3 masters)", "rcm spread")
	for i := range 2 {
		expectReplicaOf(t, c.Masters[i], c.Replicas[i])
	}

	// As a hook, while another rcm is at work.
	client, snapshot := c.Observe()
	_, release, err := client.Lock(t.Context(), snapshot)
	testbed.Must(t, err)
	evacuate(c.Masters[0].Addr()).run().ok().omits("Waiting")
	evacuate("127.0.0.3").run().exits(3)
	given := fmt.Sprint("127.0.0.9:", c.Masters[2].Address.Port)
	hook := &follower{process: command(t, "evacuate", given, given, "--address-map", given+"="+c.Masters[2].Addr())}
	hook.listen().await("Waiting for up to")
	release()
	hook.wait().ok()
	expectReplicaOf(t, c.Masters[2], c.Replicas[2])

	// Two masters are on one host now.
	rcm(t, "spread", c.Addr()).ok()
	hosts := map[string]cluster.NodeID{}
	for _, owner := range c.Owners() {
		hosts[owner.Address.Host] = owner.ID
	}
	wantCount(t, "hosts with a master", int64(len(hosts)), 3)
	verify()
}
