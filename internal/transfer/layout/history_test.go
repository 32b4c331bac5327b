package layout_test

import (
	"maps"
	"testing"

	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestContinues(t *testing.T) {
	const none, offset = "0000", 500
	master := cluster.Info{"run_id": "old", "master_replid": "ours", "master_replid2": none, "master_repl_offset": "500", "second_repl_offset": "-1"}
	for name, test := range map[string]struct {
		changes cluster.Info
		want    bool
	}{
		"the same master":               {nil, true},
		"with its first replica":        {cluster.Info{"master_replid": "other"}, true},
		"restarted":                     {cluster.Info{"run_id": "new", "master_replid": "other"}, false},
		"a successor with every write":  {cluster.Info{"run_id": "new", "master_replid": "other", "master_replid2": "ours", "second_repl_offset": "501"}, true},
		"a successor one byte behind":   {cluster.Info{"run_id": "new", "master_replid": "other", "master_replid2": "ours", "second_repl_offset": "500"}, false},
		"a successor of another master": {cluster.Info{"run_id": "new", "master_replid": "other", "master_replid2": "theirs", "second_repl_offset": "900"}, false},
		"a replica of its successor":    {cluster.Info{"master_host": "h", "master_replid": "other", "master_replid2": "ours", "second_repl_offset": "501"}, true},
		"a replica of a stranger":       {cluster.Info{"master_host": "h", "master_replid": "theirs"}, false},
		"promoted from a stranger's":    {cluster.Info{"master_replid": "other", "master_replid2": "theirs", "second_repl_offset": "900"}, false},
		"a replica in the same history": {cluster.Info{"run_id": "new", "master_host": "h"}, true},
		"a replica that is behind":      {cluster.Info{"run_id": "new", "master_host": "h", "master_repl_offset": "499"}, false},
	} {
		now := maps.Clone(master)
		maps.Copy(now, test.changes)
		if got := layout.Continues(now, master, offset); got != test.want {
			t.Errorf("%s: got %t", name, got)
		}
	}
}
