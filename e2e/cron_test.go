package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

func TestTheScheduledJobsOfTheManual(t *testing.T) {
	t.Parallel()
	const password = "open sesame"
	c := testbed.NewCluster(t, testbed.Layout{Masters: 3, Spec: testbed.Spec{Password: password}})
	c.Load(15_000, 100)
	fill(t, c, "more", 0, 3000, 1, 200)
	want := c.Contents()

	secrets, collected := t.TempDir(), t.TempDir()
	testbed.Must(t, os.WriteFile(filepath.Join(secrets, "password"), []byte(password+"\n"), 0o600))
	page, err := os.ReadFile("../docs/automate.md")
	testbed.Must(t, err)
	dead := testbed.Start(t, testbed.Spec{})
	dead.Kill()
	local := strings.NewReplacer("/usr/local/bin/rcm", rcmPath, "/etc/rcm", secrets, "/var/lib/node_exporter", collected, "${CREDENTIALS_DIRECTORY}", secrets,
		"10.0.0.1:6379", dead.Addr(), "10.0.0.2:6379", c.Addr(), "redis:6379", c.Addr(), `", "`, " ")
	var lines []string
	for _, line := range regexp.MustCompile(`/usr/local/bin/rcm.*[^]"\n]`).FindAllString(string(page), -1) {
		// Nothing may be dialled but the test's own servers.
		if line = local.Replace(line); strings.Contains(line, ":6379") {
			t.Fatalf("the test does not know the address in %q", line)
		}
		lines = append(lines, line)
	}
	expectEqual(t, len(lines), 5)
	crontab, daily, metrics, systemd, kubernetes := lines[0], lines[1], lines[2], lines[3], lines[4]
	job := func(line string, env ...string) result {
		t.Helper()
		p := newProcess(t, "/bin/sh", "-c", line)
		p.Env, p.Dir = append([]string{"GORACE=atexit_sleep_ms=0"}, env...), "/"
		return p.run()
	}

	job(systemd).ok().says("Moved 200 slots", "for later runs")
	job(kubernetes, "REDISCLI_AUTH="+password).ok().says("Moved 200 slots")
	for run, before := 0, ""; before != ownership(c); run++ {
		before = ownership(c)
		had := c.Masters[0].Slots()
		r := job(crontab).ok()
		if r.stdout+r.stderr != "" || had.Minus(c.Masters[0].Slots()).Len() > 200 || run == 20 {
			t.Fatalf("want silent runs of at most 200 slots that come to an end, but run %d left\n%s%s", run, ownership(c), r)
		}
	}
	expectShares(t, memoryOf, c.Masters, 1, 1, 1)
	want.Expect(t, c.Contents())
	job(daily).exits(1).says("no-replica")

	c.Masters[2].Kill()
	had := c.Masters[0].Slots()
	job(crontab).exits(1).says("unreachable-owner", c.Masters[2].Addr(), "mend: ")
	expectEqual(t, c.Masters[0].Slots().String(), had.String())

	r := job(metrics, "PATH="+os.Getenv("PATH")).ok()
	expectEqual(t, r.stdout+r.stderr, "")
	file, err := os.ReadFile(filepath.Join(collected, "rcm-prod.prom"))
	testbed.Must(t, err)
	expectSeries(t, scrape(t, string(file), "prod"), map[string]float64{"up": 1, "findings unreachable-owner error": 1})
}
