package top

import (
	"testing"
	"time"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestRatesNeedTwoReadingsOfTheSameCounters(t *testing.T) {
	start := time.Now()
	at := func(seconds int, process, commands, hits string) *reading {
		return &reading{at: start.Add(time.Duration(seconds) * time.Second), info: cluster.Info{"run_id": process, "total_commands_processed": commands, "keyspace_hits": hits}}
	}
	earlier := at(0, "a", "100", "50")
	if rates, ok := ratesBetween(earlier, at(2, "a", "300", "60")); !ok || rates != (Rates{Commands: 100, Hits: 5}) {
		t.Errorf("got %+v, %v", rates, ok)
	}
	for name, later := range map[string]*reading{"restart": at(2, "b", "300", "60"), "reset": at(2, "a", "300", "1"), "no time": at(0, "a", "300", "60")} {
		if rates, ok := ratesBetween(earlier, later); ok {
			t.Errorf("%s: got %+v", name, rates)
		}
	}
}
