package e2e

import (
	"regexp"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

func TestTraceNamesCommandsAndNoPasswordOrValue(t *testing.T) {
	t.Parallel()
	const password, key, value = "hunter2", "privatekey", "privatevalue"
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Spec: testbed.Spec{Password: password}})
	single := testbed.Start(t, testbed.Spec{Standalone: true})
	single.Must("SET", key, value)
	c.Masters[0].Must("SET", testbed.KeyIn(0, key), value)

	line := regexp.MustCompile(`^trace: \d\d:\d\d:\d\d\.\d{3} 127\.0\.0\.1:\d+ \d+\.\d\dms [A-Z][-A-Z x\d,]*( \(\d+ failed\))?\n$`)
	for _, test := range []struct {
		command string
		exit    int
		args    []string
	}{
		{"MIGRATE", 0, []string{"reshard", c.Addr(), "--to", c.Masters[1].Addr(), "--slot-range", "0-9", "--migrate"}},
		{"SCAN", 0, []string{"import", c.Addr(), "--from", single.Addr()}},
		{"CONFIG SET", 0, []string{"call", c.Addr(), "CONFIG", "SET", "masterauth", password}},
		{"AUTH (1 failed)", 1, []string{"call", c.Addr(), "AUTH " + password}},
	} {
		r := rcm(t, append(test.args, "--trace", "--json", "--yes", "-a", password)...).exits(test.exit)
		decode[ignored, ignored](r)
		var traced string
		for text := range strings.Lines(r.stderr) {
			if strings.HasPrefix(text, "trace:") {
				if traced += text; !line.MatchString(text) {
					t.Errorf("%s traced %q", test.args[0], text)
				}
			}
		}
		if !strings.Contains(traced, test.command) || regexp.MustCompile("(?i)"+password+"|private").MatchString(traced) {
			t.Errorf("the trace of %s must have %s and no secret:\n%s", test.args[0], test.command, traced)
		}
	}
	rcm(t, "info", c.Addr(), "-a", password).ok().omits("trace:")
}
