package discover

import (
	"fmt"
	"testing"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestUnansweredPeers(t *testing.T) {
	const now = 1_000_000
	for name, test := range map[string]struct {
		uptime, pongs, ping, pong int
		want                      bool
	}{
		"in touch":                      {uptime: 60, pongs: 9, pong: now - 3000},
		"a ping is on its way":          {uptime: 60, pongs: 9, ping: now - 10, pong: now - 3000},
		"answered just after the start": {uptime: 1, pongs: 1, pong: now - 900},
		"a ping is overdue":             {uptime: 60, pongs: 9, ping: now - 5000, pong: now - 9000, want: true},
		"no peer has ever answered":     {uptime: 1, pong: now - 1000, want: true},
		"only others have answered":     {uptime: 6, pongs: 9, pong: now - 6000, want: true},
	} {
		info := cluster.Info{"server_time_usec": fmt.Sprint(now * 1000), "uptime_in_seconds": fmt.Sprint(test.uptime), "cluster_stats_messages_pong_received": fmt.Sprint(test.pongs)}
		if got := unansweredPeers(info, fmt.Sprintf("id 10.0.0.1:6379@16379 master - %d %d 1 connected\n", test.ping, test.pong))["id"]; got != test.want {
			t.Errorf("%s: got %t", name, got)
		}
	}
}
