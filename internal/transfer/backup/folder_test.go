package backup

import (
	"slices"
	"strconv"
	"testing"

	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/support/list"
)

func TestPartialBackupsNeverPushOutTheLastWholeOne(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		keep, newIsPartial := rapid.IntRange(0, 5).Draw(t, "keep"), rapid.Bool().Draw(t, "the new one is partial")
		var earlier []stored
		for i, partial := range rapid.SliceOfN(rapid.Bool(), 0, 8).Draw(t, "partial") {
			earlier = append(earlier, stored{strconv.Itoa(i), &Manifest{Partial: map[bool][]risk.Code{true: {slotsMissing}}[partial]}})
		}
		plan := Plan{Options: Options{Keep: keep}, Risks: make([]risk.Risk, list.OneIf(newIsPartial))}
		surplus, lastWhole := plan.surplus(slices.Clone(earlier)), slices.IndexFunc(earlier, func(b stored) bool { return b.Partial == nil })
		for i, b := range earlier {
			if stays := keep == 0 || i+1 < keep || newIsPartial && i == lastWhole; stays == slices.Contains(surplus, b) {
				t.Fatalf("backup %d should stay: %v", i, stays)
			}
		}
	})
}
