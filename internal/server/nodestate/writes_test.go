package nodestate

import (
	"testing"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestAnAOFErrorStopsWritesOnlyWhileTheAOFIsOn(t *testing.T) {
	for enabled, want := range map[string]Cause{"1": SaveFailed, "0": ""} {
		info := cluster.Info{"aof_enabled": enabled, "aof_last_write_status": "err"}
		if got := inferCause(t.Context(), cluster.Conn{}, info); got != want {
			t.Errorf("with aof_enabled:%s, got %q, want %q", enabled, got, want)
		}
	}
}
