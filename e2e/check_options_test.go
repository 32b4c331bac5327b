package e2e

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"

	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/internal/testbed"
)

// scrape reads a file as the textfile collector does. It names a series by its metric and by the
// values of its labels, such as "rcm_check_findings skew warning", less the cluster's name.
func scrape(t *testing.T, text, clusterName string) map[string]float64 {
	t.Helper()
	parser := expfmt.NewTextParser(model.LegacyValidation)
	families, err := parser.TextToMetricFamilies(strings.NewReader(text))
	testbed.Must(t, err)
	series := map[string]float64{}
	for name, family := range families {
		for _, metric := range family.GetMetric() {
			key, labels := name, metric.GetLabel()
			for _, label := range labels[1:] {
				key += " " + label.GetValue()
			}
			_, repeated := series[key]
			if repeated || metric.TimestampMs != nil || metric.Gauge == nil || family.GetHelp() == "" ||
				labels[0].GetName() != "redis_cluster" || labels[0].GetValue() != clusterName {
				t.Fatalf("want one gauge of %s, with help and no timestamp, got %s %v", clusterName, name, metric)
			}
			series[key] = metric.GetGauge().GetValue()
		}
	}
	return series
}

func expectSeries(t *testing.T, got, want map[string]float64) {
	t.Helper()
	for name, value := range want {
		if actual, ok := got["rcm_check_"+name]; !ok || actual != value {
			t.Errorf("rcm_check_%s is %v (present: %v), want %v", name, actual, ok, value)
		}
	}
}

func TestCheckPrintsMetricsInAnyState(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Spec: testbed.Spec{Password: "hunter2"}})
	c.Load(100, 10)
	url := "redis://:hunter2@" + c.Addr()
	metrics := func(name string, flags ...string) map[string]float64 {
		t.Helper()
		return scrape(t, rcm(t, append([]string{"check", url, "--format", "prometheus"}, flags...)...).ok().omits("hunter2").stdout, name)
	}

	healthy := metrics(c.Addr(), "--quiet")
	expectSeries(t, healthy, map[string]float64{
		"up": 1, "failed": 0, "masters": 2, "replicas": 0, "keys": 100, "ignored_findings": 0,
		"findings no-replica warning": 1, "findings unreachable-owner error": 0,
	})
	if age := time.Since(time.Unix(int64(healthy["rcm_check_timestamp_seconds"]), 0)); age < 0 || age > testbed.MaxWait {
		t.Errorf("the check is %v old", age)
	}
	const awkward = `the "old" one, C:\é`
	expectSeries(t, metrics(awkward, "--name", awkward, "--strict", "--ignore", "no-replica"),
		map[string]float64{"failed": 1, "ignored_findings": 1, "findings no-replica warning": 0, "findings single-host warning": 1})
	for _, flags := range []string{"--format yaml", "--format prometheus --json", "--name prod", "--format prometheus --zone 127.0.0.9=a"} {
		rcm(t, append([]string{"check", url}, strings.Fields(flags)...)...).exits(2).omits("rcm_check")
	}
	decode[ignored, ignored](rcm(t, "check", url, "--format", "json").ok())
	if full, err := os.OpenFile("/dev/full", os.O_WRONLY, 0); err == nil {
		defer full.Close()
		p := command(t, "check", url, "--format", "prometheus")
		p.Stdout = full
		p.run().exits(1).says("cannot write")
	}

	c.Masters[1].Kill()
	broken := metrics(c.Addr())
	expectSeries(t, broken, map[string]float64{"up": 1, "failed": 1, "findings unreachable-owner error": 1})
	expectEqual(t, len(broken), len(healthy))
	rcm(t, "check", url, "--ignore", "unreachable-owner").ok().says("ignored: error unreachable-owner").omits("one live owner")

	c.Masters[0].Kill()
	gone := metrics(c.Addr())
	expectSeries(t, gone, map[string]float64{"up": 0, "failed": 1})
	expectEqual(t, len(gone), 4)
	rcm(t, "check", url, "--format", "prometheus").ok().says("could not check the cluster", "refused")
}

func TestAWeightedClusterPassesAStrictCheck(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Empty: 1})
	c.Load(6000, 10)
	weights := fmt.Sprintf("%s=1.6,%s=0.01", c.Addr(), c.Empty[0].Addr())
	strict := []string{c.Addr(), "--strict", "--ignore", "single-host, No-Replica", "--ignore", "small-replica"}
	weighted := append([]string{"--weight", weights}, strict...)

	rcm(t, append([]string{"check"}, strict...)...).ok().says("ignored: warning no-replica, warning single-host\n", "no problems")
	r := check(t, weighted...)
	r.exits(1).says(`"ignored": [`, "its share is")
	mend := r.finds("warning skew", c.Masters[1], c.Masters[0]).Mend
	rcm(t, strings.Fields(mend)[1:]...).ok().says("Moved")
	check(t, weighted...).ok()
	check(t, strict...).exits(1).says("skew")

	rcm(t, "--cluster", "check", c.Addr(), "--strict", "--ignore", "skew,single-host,no-replica").ok().says("*** Ignored: ").omits("[WARNING]")
	rcm(t, "check", c.Addr(), "--ignore", "no-replicas").exits(2).says("did you mean no-replica?")
	rcm(t, "check", c.Addr(), "--ignore", "backlog").exits(2).says("did you mean small-backlog?")
	rcm(t, "__complete", "check", c.Addr(), "--ignore", "skew,no-").ok().says("skew,no-replica\n", "skew,no-masterauth\n").omits("single-host")
}

func TestTheBacklogIsJudgedByApplicationsWrites(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Replicas: 1, Spec: testbed.Spec{Config: []string{"repl-backlog-size 1mb"}}})
	master := c.Masters[0]
	c.LoadNamed(testbed.KeyIn(0, ""), 1000, 10_000)
	source := testbed.Start(t, testbed.Spec{Standalone: true})
	source.Load(1200, 10_000)
	awaitTraffic := func(on *testbed.Server, bytes int64) {
		offset := func() (n int64) {
			_, err := fmt.Sscan(on.Field("master_repl_offset"), &n)
			testbed.Must(t, err)
			return n
		}
		start := offset()
		testbed.Eventually(t, func() error {
			if written := offset() - start; written < bytes {
				return fmt.Errorf("%s has replicated only %d bytes", on, written)
			}
			return nil
		})
	}

	// While keys are moved or copied, and just after it, when INFO still shows their rate.
	for _, job := range [][]string{
		{"reshard", c.Addr(), "--from", master.Addr(), "--to", c.Masters[1].Addr(), "--slots", "1", "--yes", "--atomic", "never"},
		{"import", c.Addr(), "--from", source.Addr()},
	} {
		p := command(t, append(job, "--rate", "5MB")...).start()
		awaitTraffic(c.Masters[1], 1<<20)
		check(t, c.Addr()).lacks("small-backlog")
		p.wait().ok()
		check(t, c.Addr()).lacks("small-backlog")
	}

	var writer sync.WaitGroup
	t.Cleanup(writer.Wait)
	writer.Go(func() {
		for value := strings.Repeat("x", 20_000); poll.Sleep(t.Context(), 20*time.Millisecond) == nil; {
			master.Set(t.Context(), testbed.KeyIn(100, ""), value, 0) // a failure shows as a missing finding
		}
	})
	awaitFinding(t, "small-backlog", c.Addr()).finds("warning small-backlog", master)
}
