package target

import (
	"fmt"
	"math"
	"testing"

	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

func memoryInfo(used, limit, keys int64) cluster.Info {
	return cluster.Info{"used_memory": fmt.Sprint(used), "maxmemory": fmt.Sprint(limit), "db0": fmt.Sprintf("keys=%d,expires=0", keys)}
}

func TestAllowanceStaysBelowTheLimit(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		size := func(name string) int64 { return rapid.Int64Range(1, 1<<32).Draw(t, name) }
		used, limit, pending, need := size("used"), size("limit"), size("pending"), size("need")
		got := allowance(memoryInfo(used, limit, used/100), pending, need)
		if got != 0 && (got < need || used+pending+got >= limit) {
			t.Fatalf("allowed %d", got)
		}
	})
}

func TestAllowanceForeseesTheTableGrowing(t *testing.T) {
	const used, limit, need = 90 << 20, 100 << 20, 100 << 10
	if got := allowance(memoryInfo(used, limit, 600_000), 0, need); got < need {
		t.Errorf("allowed %d though the table has room", got)
	}
	if got := allowance(memoryInfo(used, limit, 1<<20-10), 0, need); got != 0 {
		t.Errorf("allowed %d though the table is about to take 16 MiB", got)
	}
	if got := allowance(memoryInfo(used, 0, 1<<20-10), 0, need); got != math.MaxInt64 {
		t.Errorf("allowed only %d without a maxmemory", got)
	}
}
