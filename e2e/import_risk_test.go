package e2e

import (
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

func TestAnImportThatCannotBeSafeIsARisk(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 1})
	from := testbed.Start(t, testbed.Spec{Standalone: true})
	from.Load(100, 10)
	args := []string{"import", c.Addr(), "--from", from.Addr()}

	c.Masters[0].Must("ACL", "SETUSER", "blind", "on", "nopass", "~*", "+@all", "-info")
	refusesRisk(t, "memory-unchecked", "--allow-eviction", append(args, "--user", "blind")...)
	from.Must("REPLICAOF", "127.0.0.1", testbed.Port(t))
	refusesRisk(t, "stale-source", "--allow-data-loss", args...)
	wantCount(t, "keys", c.Keys(), 0)
	rcm(t, append(args, "--allow-data-loss")...).ok()
	wantCount(t, "keys", c.Keys(), 100)
}
