package membership

import (
	"strconv"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestPlanFailoverPicksAReplica(t *testing.T) {
	const offset = 100 << 20
	for name, c := range map[string]struct {
		mode         gate.Mode
		lags         [2]int
		change       func(s *cluster.Snapshot, first *cluster.Node)
		want         int
		wantRefusal  string
		abandonsData bool
	}{
		"the one with more data":            {mode: gate.Graceful, lags: [2]int{2 * minorLag, 0}, want: 1},
		"the same one whatever the traffic": {mode: gate.Graceful, lags: [2]int{10, 0}, want: 0},
		"a free host before a little data":  {mode: gate.Graceful, lags: [2]int{0, 10}, change: crowd, want: 1},
		"data first if it could be lost":    {mode: gate.Force, lags: [2]int{0, 10}, change: crowd, want: 0},
		"not one that opts out":             {mode: gate.Graceful, lags: [2]int{0, 10}, change: func(_ *cluster.Snapshot, n *cluster.Node) { n.Flags |= cluster.FlagNoFailover }, want: 1},
		"none that is far behind":           {mode: gate.Graceful, lags: [2]int{gate.MaxLag + 1, offset}, wantRefusal: "16 MiB behind"},
		"one that never synced is marked":   {mode: gate.Takeover, change: func(_ *cluster.Snapshot, n *cluster.Node) { n.Info["master_link_down_since_seconds"] = "-1" }, abandonsData: true},
	} {
		t.Run(name, func(t *testing.T) {
			s := sketched(testbed.NewSketch(3, 2))
			master, replicas := s.Entry, s.Replicas(s.Entry.ID)
			master.Info["master_repl_offset"] = strconv.Itoa(offset)
			for i, replica := range replicas {
				replica.Info["slave_repl_offset"] = strconv.Itoa(offset - c.lags[i])
			}
			if c.change != nil {
				c.change(s, replicas[0])
			}
			switch plan, err := PlanFailover(s, master, gate.Promotion{Mode: c.mode, Asked: risk.Force}, nil); {
			case c.wantRefusal != "":
				if err == nil || !strings.Contains(err.Error(), c.wantRefusal) {
					t.Errorf("got %v, want %q", err, c.wantRefusal)
				}
			case err != nil || plan.Replica != replicas[c.want] || plan.AbandonsData() != c.abandonsData:
				t.Errorf("got %+v and %v, want %s", plan, err, replicas[c.want])
			}
		})
	}
}

// crowd puts a replica on the host of another shard's master.
func crowd(s *cluster.Snapshot, replica *cluster.Node) {
	replica.Address.Host = s.Masters()[1].Address.Host
}
