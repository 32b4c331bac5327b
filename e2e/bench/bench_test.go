//go:build bench

// Package bench times rcm and its peers on identical fresh clusters, checks the
// data after every run, and prints a Markdown table. Run it with make bench.
//
// Peers and newer servers are paths in the environment:
//
//	RCM_BENCH_RELEASED     a build of an earlier rcm
//	RCM_BENCH_REDIS_SHAKE  redis-shake 4
//	RCM_BENCH_VALKEY       valkey-server 9 or later
//	RCM_BENCH_VALKEY_CLI   valkey-cli 9.1 or later
//	RCM_BENCH_REDIS_7_4    redis-server 7.4
//	RCM_BENCH_REDIS_8      redis-server 8.4 or later
package bench

import (
	"flag"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rcm-cli/rcm/internal/testbed"
)

var (
	selection = flag.String("cases", "", "run only the cases whose whole name matches this `regexp`")
	runs      = flag.Int("runs", 3, "runs of each tool in each case")
	rcmOnly   = flag.Bool("rcm-only", false, "run no peer")
	peers     = flag.String("peers", "", "run only the peers whose name holds this `text`")
	slow      = flag.Duration("slow", 0, "do not repeat a peer that takes longer than this")
	rcmPath   = flag.String("rcm", "../../bin/rcm", "`path` of the binary to measure")
	rcmFlags  = flag.String("rcm-flags", "", "more `flags` for every rcm command")
)

// benchCase is one row of the table.
type benchCase struct {
	name, title, target string
	work                work
	tools               []tool // rcm comes first
	serverVariable      string // names the server, unless it is the installed one
	tenfoldOf           string // the case that has a tenth of the keys
}

// work is a job that several tools can do.
type work interface {
	// prepare starts the servers for one run, and need not wait for them to agree.
	prepare(t *testing.T, s *stage) trial
}

// trial runs a tool and fails the test unless the outcome is right.
type trial func(t *testing.T, with tool) sample

// stage is what the runs of a case share.
type stage struct {
	server string
	files  *snapshots
}

func TestBench(t *testing.T) {
	cases, files := selectCases(t), &snapshots{dir: t.TempDir()}
	report := &table{rcmTimes: map[string]time.Duration{}}
	report.printHead(t)
	start := time.Now()
	for _, c := range cases {
		s := &stage{server: testbed.Binary(t), files: files}
		if c.serverVariable != "" {
			s.server = os.Getenv(c.serverVariable)
		}
		if s.server == "" {
			report.printNotRun(c)
			continue
		}
		report.printRow(c, c.measure(t, s))
	}
	fmt.Printf("\nThe table took %v.\n", time.Since(start).Round(time.Second))
}

func selectCases(t *testing.T) []benchCase {
	pattern, err := regexp.Compile("^(" + *selection + ")$")
	testbed.Must(t, err)
	var names []string
	cases := slices.DeleteFunc(allCases(), func(c benchCase) bool {
		names = append(names, c.name)
		return *selection != "" && !pattern.MatchString(c.name)
	})
	if len(cases) == 0 || *runs < 1 {
		t.Fatalf("nothing to run; the cases are %s", strings.Join(names, " "))
	}
	return cases
}

// measure lets the tools take turns, so that a drift in the machine's speed
// meets them all.
func (c benchCase) measure(t *testing.T, s *stage) []*series {
	all := make([]*series, len(c.tools))
	for i, tool := range c.tools {
		all[i] = &series{tool: tool}
	}
	for range *runs {
		due := slices.DeleteFunc(slices.Clone(all), func(s *series) bool { return !s.due() })
		t.Run(c.name, func(t *testing.T) {
			// A master waits two seconds before it serves, so all of them wait at once.
			trials := make([]trial, len(due))
			for i := range due {
				due[i].failed = true
				trials[i] = c.work.prepare(t, s)
			}
			for i, series := range due {
				series.failed = !t.Run(series.tool.name, func(t *testing.T) {
					series.samples = append(series.samples, trials[i](t, series.tool))
				})
			}
		})
	}
	return all
}

// series is the runs of one tool in one case.
type series struct {
	tool    tool
	samples []sample
	failed  bool
}

func (s *series) due() bool {
	if s.failed || s.tool.kind == rcm {
		return !s.failed
	}
	tooSlow := *slow > 0 && len(s.samples) > 0 && s.samples[0].elapsed > *slow
	return !*rcmOnly && strings.Contains(s.tool.name, *peers) && s.tool.path != "" && !tooSlow
}
