package keyscan

import (
	"errors"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/internal/server/keyname"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestMain(m *testing.M) { testbed.RunSeeded(m) }

func TestNoMatchingKeyIsOutsideAPatternsSlots(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var pattern, key string
		for _, part := range rapid.SliceOfN(rapid.SampledFrom([][2]string{
			{"a", "a"}, {"{", "{"}, {"}", "}"}, {"{b}", "{b}"}, {"*", "{c}"}, {"*", ""}, {"?", "{"}, {"?", "}"}, {"[}a]", "a"}, {`\{`, "{"}, {`\}`, "}"},
		}), 1, 6).Draw(t, "parts") {
			pattern, key = pattern+part[0], key+part[1]
		}
		if keyname.Match(pattern, key) && !slotsMatching(pattern).Has(cluster.KeySlot(key)) {
			t.Fatalf("%q matches %q, whose slot would not be scanned", pattern, key)
		}
	})
	for pattern, want := range map[string]int{"user:{7}:*": 1, "plain": 1, "*{7}": cluster.SlotCount, "{}*": cluster.SlotCount, "": cluster.SlotCount} {
		if got := slotsMatching(pattern).Len(); got != want {
			t.Errorf("%q needs %d slots, want %d", pattern, got, want)
		}
	}
}

func TestLeadersAreTheBestInBoundedMemory(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		key := rapid.Custom(func(t *rapid.T) Ranked { // few enough to repeat and to tie
			n := rapid.IntRange(0, 40).Draw(t, "key")
			return Ranked{Key: Key{Name: string(rune('A' + n/2)), Database: n % 2}, Figure: int64(1 + n%7)}
		})
		best, all := &leaders{count: rapid.IntRange(1, 8).Draw(t, "count")}, []Ranked(nil)
		for _, page := range rapid.SliceOf(rapid.SliceOf(key)).Draw(t, "pages") {
			all = append(all, page...)
			if best.add(best.contenders(page)); len(best.keys) > 2*best.count {
				t.Fatalf("it holds %d keys", len(best.keys))
			}
		}
		slices.SortFunc(all, byRank)
		all = slices.Compact(all)
		if got, want := best.ranked(), all[:min(len(all), best.count)]; !slices.Equal(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}
	})
}

func TestMastersShareAMeasureWheneverTheyCan(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		offers := rapid.SliceOfN(rapid.Custom(func(t *rapid.T) offer {
			return offer{&cluster.Node{}, rapid.SampledFrom([]error{nil, errNoHotKeys}).Draw(t, "capture"), rapid.Bool().Draw(t, "lfu")}
		}), 1, 4).Draw(t, "offers")
		byCPU, byFrequency := chooseMeasures(offers)
		allCapture, allLFU := true, true
		for _, o := range offers {
			cpu, frequency := slices.Contains(byCPU, o.master), slices.Contains(byFrequency, o.master)
			if cpu && (frequency || o.noCapture != nil) || frequency && !o.lfu || !cpu && !frequency && (o.lfu || o.noCapture == nil) {
				t.Fatalf("%+v is ranked by CPU: %v, by frequency: %v", o, cpu, frequency)
			}
			allCapture, allLFU = allCapture && o.noCapture == nil, allLFU && o.lfu
		}
		if (allCapture || allLFU) && max(len(byCPU), len(byFrequency)) < len(offers) {
			t.Fatal("masters with a common measure are ranked apart")
		}
	})
}

func TestEveryChangeToAMasterLeavesAGap(t *testing.T) {
	one := cluster.SlotsOf(5)
	for name, test := range map[string]struct {
		change func(visit *masterVisit, now, other *cluster.Node)
		want   string
	}{
		"none":      {func(*masterVisit, *cluster.Node, *cluster.Node) {}, ""},
		"failed":    {func(v *masterVisit, _, _ *cluster.Node) { v.err = errors.New("cut") }, "0-8191"},
		"died":      {func(_ *masterVisit, n, _ *cluster.Node) { n.Err = errors.New("gone") }, "0-8191"},
		"demoted":   {func(_ *masterVisit, n, _ *cluster.Node) { n.Flags = cluster.FlagReplica }, "0-8191"},
		"restart":   {func(_ *masterVisit, n, _ *cluster.Node) { n.Info = cluster.Info{"run_id": "new"} }, "0-8191"},
		"came back": {func(_ *masterVisit, n, _ *cluster.Node) { n.Epoch += 10 }, "0-8191"},
		"moved":     {func(_ *masterVisit, n, _ *cluster.Node) { n.Slots = n.Slots.Minus(one) }, "5"},
		"claimed":   {func(_ *masterVisit, _, o *cluster.Node) { o.Slots = o.Slots.Union(one) }, "5"},
		"open":      {func(_ *masterVisit, n, o *cluster.Node) { o.View.Importing = map[cluster.Slot]cluster.NodeID{5: n.ID} }, "5"},
	} {
		before, after := testbed.NewSketch(2, 0).Snapshot(), testbed.NewSketch(2, 0).Snapshot()
		visits := []masterVisit{{master: before.Owner(0)}, {master: before.Owner(16383)}}
		test.change(&visits[0], after.Owner(0), after.Owner(16383))
		if got := findGaps(cluster.AllSlots(), visits, cluster.SlotSet{}, before, after).Slots().String(); got != test.want {
			t.Errorf("%s: got a gap of %q, want %q", name, got, test.want)
		}
	}
}
