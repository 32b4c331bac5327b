//go:build bench

package bench

import (
	"cmp"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/testbed"
)

// table prints each row as soon as it is known.
type table struct {
	rcmTimes map[string]time.Duration // by case
}

var columns = []string{"Work", "rcm", "Floor", "Peers", "Failed calls / p99 / slowest", "The same with the first peer", "rcm's memory", "Target"}

func (*table) printHead(t *testing.T) {
	fmt.Printf("%s on %s/%s with %s. Medians of %s, and the failed calls of all; in brackets, a peer's time over rcm's.\n\n",
		testbed.Version(t), runtime.GOOS, runtime.GOARCH, phrase.Count(runtime.NumCPU(), "core"), phrase.Count(*runs, "run"))
	printCells(columns...)
	printCells(slices.Repeat([]string{"---"}, len(columns))...)
}

func (*table) printNotRun(c benchCase) {
	cells := make([]string, len(columns))
	cells[0], cells[1], cells[len(cells)-1] = c.title, "not run: "+c.serverVariable+" is not set", c.target
	printCells(cells...)
}

func (tb *table) printRow(c benchCase, all []*series) {
	ours := all[0].median()
	tb.rcmTimes[c.name] = ours.elapsed
	var peerClients, memory string
	var others []string
	for i, peer := range all[1:] {
		others = append(others, peer.tool.name+": "+peer.describe(ours.elapsed))
		if i == 0 {
			peerClients = peer.median().describe()
		}
	}
	if tenth := tb.rcmTimes[c.tenfoldOf]; tenth > 0 && ours.elapsed > 0 {
		others = append(others, fmt.Sprintf("a key takes %.2fx as long as at 1M", ours.elapsed.Seconds()/10/tenth.Seconds()))
	}
	if ours.peakMemory > 0 {
		memory = fmt.Sprintf("%.0f MB", float64(ours.peakMemory)/1e6)
	}
	printCells(c.title, all[0].describe(0), duration(ours.floor), strings.Join(others, "; "), ours.describe(), peerClients, memory, c.target)
}

func (f sample) describe() string {
	switch {
	case f.lag > 0:
		return fmt.Sprintf("lag %s, p99 %s, at %d writes a second", duration(f.lag), duration(f.lagP99), f.writeRate)
	case f.pause > 0:
		return fmt.Sprintf("longest wait of a write %s, at %d writes a second", duration(f.pause), f.writeRate)
	}
	if f.p99 == 0 {
		return ""
	}
	text := fmt.Sprintf("%d / %s / %s", f.failedCalls, duration(f.p99), duration(f.slowest))
	if f.keysMoved > 0 {
		text += fmt.Sprintf("; %s moved, %s of %s", phrase.Count(f.keysMoved, "key"), phrase.Count(f.fullSyncs, "full sync"), phrase.Count(f.keysSynced, "key"))
	}
	return text
}

func printCells(cells ...string) { fmt.Println("| " + strings.Join(cells, " | ") + " |") }

// describe gives the median time and, if there is a base, the ratio to it.
func (s *series) describe(base time.Duration) string {
	switch {
	case s.failed:
		return "FAILED"
	case len(s.samples) == 0:
		return "not run"
	}
	elapsed := s.median().elapsed
	text := duration(elapsed)
	if base > 0 {
		text += fmt.Sprintf(" (%.1fx)", elapsed.Seconds()/base.Seconds())
	}
	if len(s.samples) < *runs {
		text += ", " + phrase.Count(len(s.samples), "run")
	}
	return text
}

// median takes each figure on its own, and adds up the failed calls. A series with a failed run has none.
func (s *series) median() sample {
	if s.failed || len(s.samples) == 0 {
		return sample{}
	}
	failedCalls := 0
	for _, sample := range s.samples {
		failedCalls += sample.failedCalls
	}
	return sample{
		elapsed:    medianOf(s.samples, func(s sample) time.Duration { return s.elapsed }),
		peakMemory: medianOf(s.samples, func(s sample) int64 { return s.peakMemory }),
		floor:      medianOf(s.samples, func(s sample) time.Duration { return s.floor }),
		followFigures: followFigures{
			lag:       medianOf(s.samples, func(s sample) time.Duration { return s.lag }),
			lagP99:    medianOf(s.samples, func(s sample) time.Duration { return s.lagP99 }),
			pause:     medianOf(s.samples, func(s sample) time.Duration { return s.pause }),
			writeRate: medianOf(s.samples, func(s sample) int64 { return s.writeRate }),
		},
		growFigures: growFigures{
			keysMoved:  medianOf(s.samples, func(s sample) int64 { return s.keysMoved }),
			fullSyncs:  medianOf(s.samples, func(s sample) int64 { return s.fullSyncs }),
			keysSynced: medianOf(s.samples, func(s sample) int64 { return s.keysSynced }),
		},
		clientFigures: clientFigures{
			failedCalls: failedCalls,
			p99:         medianOf(s.samples, func(s sample) time.Duration { return s.p99 }),
			slowest:     medianOf(s.samples, func(s sample) time.Duration { return s.slowest }),
		},
	}
}

func medianOf[T ~int64](samples []sample, figure func(sample) T) T {
	sorted := slices.SortedFunc(slices.Values(samples), func(a, b sample) int { return cmp.Compare(figure(a), figure(b)) })
	return (figure(sorted[(len(sorted)-1)/2]) + figure(sorted[len(sorted)/2])) / 2
}

func duration(d time.Duration) string {
	switch {
	case d == 0:
		return ""
	case d < 100*time.Millisecond:
		return fmt.Sprintf("%.1f ms", d.Seconds()*1000)
	case d < 10*time.Second:
		return fmt.Sprintf("%.2f s", d.Seconds())
	}
	return fmt.Sprintf("%.1f s", d.Seconds())
}
