package e2e

import (
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

func TestCompletionOffersLiveNodes(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Spec: testbed.Spec{Password: "secret"}})
	first, second := c.Masters[0], c.Masters[1]
	complete := func(words ...string) result {
		t.Helper()
		return command(t, append([]string{"__complete"}, words...)...).env("REDISCLI_AUTH=secret").run().ok()
	}
	second.Freeze() // only the node on the command line is asked

	complete("del-node", c.Addr(), "--json", "").says(string(second.ID)+"\t"+second.Addr()+", master of 8,192 slots\n", first.Addr()+"\t").omits("{")
	complete("failover", c.Addr(), second.ID.Short()).says(string(second.ID)).omits(string(first.ID))
	complete("reshard", c.Addr(), "--from", "").says("all\n", string(first.ID))
	complete("reshard", c.Addr(), "--from", first.ID.Short()+",").says(first.ID.Short() + "," + string(second.ID))
	complete("rebalance", c.Addr(), "--weight", "").says(string(first.ID) + "=\t")
	complete("rebalance", c.Addr(), "--atomic", "a").says("auto\n", "always\n").omits("never")

	for _, words := range [][]string{{"del-node", second.Addr(), ""}, {"del-node", c.Addr(), "--askpass", ""}, {"del-node", "nonsense", ""}} {
		if r := complete(words...); !strings.HasPrefix(r.stdout, ":") {
			t.Errorf("want no offers, but %s", r)
		}
	}
}
