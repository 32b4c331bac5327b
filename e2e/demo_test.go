package e2e

import (
	"fmt"
	"os"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

func TestDemo(t *testing.T) {
	t.Parallel()
	site, scratch := newSandboxSite(t, 8), t.TempDir()
	newProcess(t, "../scripts/demo.sh").env("RCM="+rcmPath, fmt.Sprint("DEMO_PORT=", site.port), "DEMO_SERVER="+testbed.Binary(t), "TMPDIR="+scratch).
		run().ok().says("Moved 4,096 slots", "Each of the 100000 keys is on exactly one of the 4 masters", "Stopped 8 servers").omits("small-backlog")
	site.expectNoServers()
	if left, err := os.ReadDir(scratch); err != nil || len(left) > 0 {
		t.Errorf("the demo left %v (%v)", left, err)
	}
}
