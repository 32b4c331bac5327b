package atomicmigration

import (
	"testing"
	"time"
)

func TestTheLagIsTheLongestThatAnOffsetTookToReachTheReplicas(t *testing.T) {
	for name, test := range map[string]struct {
		master, replica []int64
		steps           int
	}{
		"they keep up":        {[]int64{0, 50, 100, 100}, []int64{0, 50, 100, 100}, 0},
		"a burst drains":      {[]int64{0, 90, 90, 90, 90}, []int64{0, 0, 30, 60, 90}, 3},
		"they fall behind":    {[]int64{0, 20, 40, 40, 40}, []int64{0, 10, 20, 30, 40}, 2},
		"one does not answer": {[]int64{10, 20, 30}, []int64{0, 0, 0}, 2},
	} {
		var samples []sample
		for i := range test.master {
			samples = append(samples, sample{time.Unix(int64(i), 0), test.master[i], test.replica[i]})
		}
		if got := longestLag(samples); got != time.Duration(test.steps)*time.Second+sampleEvery {
			t.Errorf("%s: got %v", name, got)
		}
	}
}
