package cli

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/testbed"
)

func TestAnAnswerCoversOtherFiguresAndNoOtherPlan(t *testing.T) {
	failover := proposal{plan: view.Failover{}}
	losing := func(keys int64) proposal { return proposal{plan: view.FixPlan{Steps: []view.FixStep{{Lost: keys}}}} }
	for name, c := range map[string]struct {
		shown, later proposal
		covered      bool
	}{
		"the same plan":        {failover, failover, true},
		"another plan":         {failover, proposal{plan: view.Failover{Mode: "force"}}, false},
		"data is now at risk":  {failover, proposal{plan: view.Failover{}, needsYes: true}, false},
		"a few more keys lost": {losing(1100), losing(1110), true},
		"many more keys lost":  {losing(1), losing(1000), false},
	} {
		if c.shown.covers(c.later) != c.covered {
			t.Errorf("%s: covered is not %t", name, c.covered)
		}
	}
}

func TestAMistakeIsReportedBeforeAPasswordIsAskedFor(t *testing.T) {
	for line, want := range map[string]string{
		"top 127.0.0.1:1 --interval 1ms":                  "--interval must be",
		"password add 127.0.0.1:1":                        "--new-password-file",
		"restore 127.0.0.1:1 dir --server no-such-server": "no-such-server",
	} {
		code, output := runMain(append(strings.Fields(line), "--askpass")...)
		if code == exitOK || !strings.Contains(output, want) || strings.Contains(output, "Please input") {
			t.Errorf("%s exits %d: %s", line, code, output)
		}
	}
}

func TestSandboxDownGoesOnAfterABrokenNode(t *testing.T) {
	dir := t.TempDir()
	broken, whole := filepath.Join(dir, "node-1"), filepath.Join(dir, "node-2")
	testbed.Must(t, errors.Join(os.Chmod(dir, 0o700), os.Mkdir(broken, 0o700), os.Mkdir(whole, 0o700))) //nolint:gosec // a directory
	testbed.Must(t, os.Symlink("missing", filepath.Join(broken, "rcm-sandbox.pid")))
	testbed.Must(t, os.WriteFile(filepath.Join(whole, "rcm-sandbox.pid"), nil, 0o600))
	code, output := runMain("sandbox", "down", "--dir", dir)
	if _, err := os.Stat(whole); code != exitFailed || err == nil {
		t.Errorf("it exits %d, and the other node's files are %v: %s", code, err, output)
	}
}
