package health_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// expectFindings compares findings with lines such as "error open-slots 1,2 @7":
// the nodes by the last number of their address, then the slots.
func expectFindings(t *testing.T, findings []health.Finding, want []string) {
	t.Helper()
	var got []string
	for _, f := range findings {
		var nodes []string
		for _, node := range f.Nodes {
			nodes = append(nodes, strings.TrimLeft(node.ID.Short(), "0"))
		}
		line := fmt.Sprintf("%s %s %s @%s", f.Severity, f.Code, strings.Join(nodes, ","), f.Slots)
		got = append(got, strings.Join(strings.Fields(strings.TrimSuffix(line, "@")), " "))
		if text := f.Message + health.MendOf(f).String() + strings.Join(f.Details, ""); f.Message == "" || health.MendOf(f).String() == "" || strings.Contains(text, "%") {
			t.Errorf("badly worded: %+v", f)
		}
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("-want +got:\n%s", diff)
	}
}

func without(member *cluster.Member, slot cluster.Slot) {
	member.Slots = member.Slots.Minus(cluster.SlotsOf(slot))
}

func with(member *cluster.Member, slot cluster.Slot) {
	member.Slots = member.Slots.Union(cluster.SlotsOf(slot))
}

func TestCheck(t *testing.T) {
	type views = []*cluster.View
	sketch := testbed.NewSketch(3, 1)
	for name, test := range map[string]struct {
		change func(views)
		silent []int // the views that are missing
		want   []string
		mend   string // of the first finding
	}{
		"healthy": {},
		"a slot that all have dropped": {
			change: func(v views) {
				for _, view := range v {
					without(&view.Members[0], 5)
				}
			},
			want: []string{"error uncovered-slots @5"}, mend: "rcm fix 10.0.0.1:6379",
		},
		"a slot that only its owner has dropped": {
			change: func(v views) { without(&v[1].Members[1], 6000) },
			want:   []string{"error uncovered-slots @6000", "error disagreement 2 @6000"},
		},
		"a rival claim": {
			change: func(v views) { without(&v[1].Members[0], 5); with(&v[1].Members[1], 5) },
			want:   []string{"error multiple-owners 1,2 @5", "error disagreement 2 @5"},
		},
		"the entry node is the one that is wrong": {
			change: func(v views) { without(&v[0].Members[1], 6000); with(&v[0].Members[2], 6000) },
			want:   []string{"error disagreement 1 @6000"},
		},
		"one end of a move": {
			change: func(v views) { v[2].Importing = map[cluster.Slot]cluster.NodeID{7: sketch[0].ID} },
			want:   []string{"error open-slots 3 @7"},
		},
		"a marker that a replica has copied": {
			change: func(v views) { v[3].Migrating = map[cluster.Slot]cluster.NodeID{7: sketch[1].ID} },
		},
		"a dead replica":                {silent: []int{4}, want: []string{"warning unreachable-node 5"}, mend: "--forget-dead"},
		"a dead master":                 {silent: []int{1}, want: []string{"error unreachable-owner 2 @5461-10921"}, mend: "rcm fix"},
		"a dead master and its replica": {silent: []int{1, 4}, want: []string{"error unreachable-owner 2 @5461-10921", "warning unreachable-node 5"}, mend: "abandon its data"},
		"only the entry node answers": {
			silent: []int{1, 2, 3, 4, 5}, mend: "--address-map",
			want: []string{"error unreachable-owner 2 @5461-10921", "error unreachable-owner 3 @10922-16383", "warning unreachable-node 4,5,6"},
		},
		"a suspected owner that answers": {
			change: func(v views) { v[5].Members[1].Flags |= cluster.FlagSuspected },
			want:   []string{"warning failed-node 2"},
		},
		"a handshake": {
			change: func(v views) {
				v[2].Members = append(v[2].Members, cluster.Member{ID: "made up", Flags: cluster.FlagHandshake})
			},
			want: []string{"warning handshake 3"},
		},
		"a forgotten replica": {
			change: func(v views) { v[1].Members = v[1].Members[:5] },
			want:   []string{"warning unknown-peer 2"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			v := sketch.Views()
			if test.change != nil {
				test.change(v)
			}
			for _, i := range slices.Backward(test.silent) {
				v = slices.Delete(v, i, i+1)
			}
			s := cluster.NewSnapshot(v[0], v[1:]...)
			findings := health.Check(s)
			expectFindings(t, findings, test.want)
			if test.mend != "" && !strings.Contains(health.MendOf(findings[0]).String(), test.mend) {
				t.Errorf("the mend is %q, want %q in it", health.MendOf(findings[0]).String(), test.mend)
			}
			_, refused := errors.AsType[*health.UnhealthyError](health.Require(s))
			if want := len(test.want) > 0 && strings.HasPrefix(test.want[0], "error"); refused != want {
				t.Errorf("Require refuses: %t, want %t", refused, want)
			}
		})
	}
}

func TestDisputedMatchesASlotBySlotComparison(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		views := testbed.NewSketch(4, 0).Views()
		var touched []cluster.Slot
		for range rapid.IntRange(0, 8).Draw(t, "changes") {
			view := rapid.SampledFrom(views).Draw(t, "view")
			slot := rapid.SampledFrom([]cluster.Slot{0, 1, 4095, 4096, 9000, 16383}).Draw(t, "slot")
			for i := range view.Members {
				without(&view.Members[i], slot)
			}
			if owner := rapid.IntRange(-1, 3).Draw(t, "owner"); owner >= 0 {
				with(&view.Members[owner], slot)
			}
			touched = append(touched, slot)
		}
		want := cluster.SlotsOf(slices.DeleteFunc(touched, func(slot cluster.Slot) bool {
			owners := map[int]bool{}
			for _, view := range views {
				owners[slices.IndexFunc(view.Members, func(m cluster.Member) bool { return m.Slots.Has(slot) })] = true
			}
			return len(owners) == 1
		})...)
		if got := health.Disputed(cluster.NewSnapshot(views[0], views[1:]...)); !got.Equal(want) {
			t.Fatalf("got %q, want %q", got, want)
		}
	})
}

func TestAFailingMigrationIsTheOneToCancel(t *testing.T) {
	sketch := testbed.NewSketch(3, 0)
	findings := health.Migrations(sketch.Snapshot(), []health.Migration{
		{Source: sketch[0].ID, Target: sketch[1].ID, Slots: cluster.SlotsOf(1), Driver: sketch[1].ID, Cancel: "FIRST"},
		{Source: sketch[0].ID, Target: sketch[2].ID, Slots: cluster.SlotsOf(2), Driver: sketch[2].ID, Cancel: "SECOND", Failing: true},
	})
	expectFindings(t, findings, []string{"warning atomic-migration 1,2,3 @1-2"})
	if want := "it keeps failing, so cancel it on 10.0.0.3:6379 with SECOND"; health.MendOf(findings[0]).String() != want {
		t.Errorf("got %q, want %q", health.MendOf(findings[0]).String(), want)
	}
}

func TestStraysLeaveOutSlotsThatAreBeingImported(t *testing.T) {
	s := testbed.NewSketch(2, 0).Snapshot()
	s.Nodes[1].View.Importing = map[cluster.Slot]cluster.NodeID{1: s.Entry.ID}
	findings := health.Strays(discover.Cluster{Snapshot: s}, map[cluster.NodeID]map[cluster.Slot]int64{s.Nodes[1].ID: {1: 5, 2: 3, 3: 0, 9000: 1}})
	expectFindings(t, findings, []string{"error stray-keys 2 @2"})
}
