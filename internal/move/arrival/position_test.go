package arrival

import (
	"testing"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestWhichSlotsANewMasterLacks(t *testing.T) {
	node := func(id cluster.NodeID, run string, info cluster.Info) *cluster.Node {
		info["run_id"] = run
		return &cluster.Node{Member: cluster.Member{ID: id}, Info: info}
	}
	after := func(nextOffset string) cluster.Info {
		return cluster.Info{"master_replid": "new", "master_repl_offset": "9000", "master_replid2": "old", "second_repl_offset": nextOffset}
	}
	for name, test := range map[string]struct {
		master *cluster.Node
		want   string
	}{
		"the same master":                {node("a", "1", cluster.Info{"master_replid": "old", "master_repl_offset": "300"}), ""},
		"a replica with the last byte":   {node("b", "2", after("201")), ""},
		"a replica without it":           {node("b", "2", after("200")), "2-3"},
		"a replica that is far behind":   {node("b", "2", after("100")), "1-3"},
		"a replica of another stream":    {node("b", "2", cluster.Info{"master_replid": "new"}), "1-3"},
		"a restart from an old RDB file": {node("a", "2", after("150")), "2-3"},
		"a restart that tells nothing":   {node("a", "2", cluster.Info{"master_replid": "new"}), ""},
	} {
		r := NewReceived(node("a", "1", cluster.Info{}))
		r.ends[1], r.ends[2], r.unlocated[3] = position{"old", 100}, position{"old", 200}, sample{key: "last"}
		if got := r.Follow(test.master).String(); got != test.want {
			t.Errorf("%s lacks %q, want %q", name, got, test.want)
		}
		if again := r.Follow(test.master); !again.IsZero() {
			t.Errorf("%s lacks %s a second time", name, again)
		}
	}
}

func TestWhichDeletionsOfAReplicaCameFromMigrate(t *testing.T) {
	bursts := []sentBurst{{100, 1}, {200, 2}, {300, 4}, {0, 8}}
	for _, test := range []struct{ after, upTo, want int64 }{{0, 300, 15}, {100, 300, 14}, {100, 299, 10}, {300, 300, 8}} {
		if got := migratesBetween(bursts, test.after, test.upTo); got != test.want {
			t.Errorf("%+v: got %d", test, got)
		}
	}
}
