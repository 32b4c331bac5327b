package view

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/support/phrase"
)

// CheckMetrics is a check in Prometheus's text format. Dashboards and alerts match the names
// and labels, so they never change.
type CheckMetrics struct {
	// Cluster keeps the series of several clusters on one host apart.
	Cluster string
	// Check is nil if the cluster could not be checked. What is then unknown is left out.
	Check        *Check
	Began, Ended time.Time
}

func (m CheckMetrics) String() string {
	e := exposition{cluster: m.Cluster}
	c := m.Check
	e.gauge("rcm_check_up", "1 if the cluster could be checked.", oneIf(c != nil))
	e.gauge("rcm_check_failed", "1 if the check failed, or could not be made.", oneIf(c == nil || !c.Passed()))
	e.gauge("rcm_check_timestamp_seconds", "When the check ended, in Unix time.", float64(m.Ended.Unix()))
	e.gauge("rcm_check_duration_seconds", "How long the check took.", float64(m.Ended.Sub(m.Began).Milliseconds())/1000)
	if c == nil {
		return e.text.String()
	}
	e.gauge("rcm_check_masters", "Masters, dead or alive.", float64(c.Masters))
	e.gauge("rcm_check_replicas", "Replicas, dead or alive.", float64(c.Replicas))
	e.gauge("rcm_check_keys", "Keys on the masters that answered.", float64(c.Keys))
	e.gauge("rcm_check_ignored_findings", "Findings that --ignore left out.", float64(len(c.Ignored)))

	// Every pair is always there, so that an alert ends with a 0 and not with a missing series.
	const findings = "rcm_check_findings"
	e.header(findings, "Findings, by code and severity.")
	for _, code := range health.Codes() {
		for _, severity := range []health.Severity{health.Error, health.Warning, health.Note} {
			var count float64
			for _, f := range c.Findings {
				count += oneIf(f.Code == code && f.Severity == severity)
			}
			e.sample(findings, count, label("code", string(code)), label("severity", string(severity)))
		}
	}
	return e.text.String()
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}

// exposition writes gauges. It gives no sample a timestamp, which the textfile collector refuses.
type exposition struct {
	cluster string
	text    strings.Builder
}

func (e *exposition) gauge(name, help string, value float64) {
	e.header(name, help)
	e.sample(name, value)
}

func (e *exposition) header(name, help string) {
	fmt.Fprintf(&e.text, "# HELP %s %s\n# TYPE %[1]s gauge\n", name, help)
}

func (e *exposition) sample(name string, value float64, labels ...string) {
	// Many Prometheus servers set "cluster" themselves, to their Kubernetes cluster.
	labels = append([]string{label("redis_cluster", e.cluster)}, labels...)
	fmt.Fprintf(&e.text, "%s{%s} %s\n", name, strings.Join(labels, ","), strconv.FormatFloat(value, 'f', -1, 64))
}

var labelEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

func label(name, value string) string {
	lines := mapped(strings.Split(value, "\n"), func(line string) string { return labelEscaper.Replace(phrase.Escape(line)) })
	return name + `="` + strings.Join(lines, `\n`) + `"`
}
