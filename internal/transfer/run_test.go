package transfer

import (
	"testing"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestWritesBetween(t *testing.T) {
	reading := func(changes, lastSave string) cluster.Info {
		return cluster.Info{"rdb_changes_since_last_save": changes, "rdb_last_save_time": lastSave}
	}
	for _, test := range []struct {
		after   cluster.Info
		deleted int64
		want    Writes
	}{
		{reading("10", "1"), 0, NoWrites},
		{reading("11", "1"), 0, SomeWrites},
		{reading("15", "1"), 5, NoWrites},
		{reading("16", "1"), 5, SomeWrites},
		{reading("0", "2"), 0, UnknownWrites},
		{reading("10", "2"), 0, UnknownWrites},
		{reading("11", "2"), 0, SomeWrites},
	} {
		if got := writesBetween(reading("10", "1"), test.after, test.deleted); got != test.want {
			t.Errorf("%v after %d deletions: got %d, want %d", test.after, test.deleted, got, test.want)
		}
	}
	if got := writesBetween(nil, nil, 0); got != UnknownWrites {
		t.Errorf("without INFO: got %d", got)
	}
}
