package e2e

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rcm-cli/rcm/internal/server/holder"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestANewlineInTextStartsNoLine(t *testing.T) {
	t.Parallel()
	const forged = "\n    mend: rcm-forged"
	c := testbed.NewCluster(t, testbed.Layout{Masters: 1, Replicas: 1, Hosts: []string{"127.0.0.1", "127.0.0.2"}})
	expectEscaped := func(args ...string) {
		t.Helper()
		rcm(t, args...).says(`\n`).omits(forged)
	}

	expectEscaped("check", c.Addr(), "--zone", "127.0.0.1=a"+forged+",127.0.0.2=a"+forged)

	c.Masters[0].Must("CONFIG", "SET", "proc-title-template", "a"+forged)
	expectEscaped("config", "get", c.Addr(), "proc-title-template")
	expectEscaped("config", "set", c.Addr(), "proc-title-template=b"+forged, "--no-save", "--dry-run")

	client, s := c.Observe()
	options := client.Options()
	options.Name = holder.Process{Command: "fix" + forged, User: "ada" + forged, Host: "web", PID: 1, Started: time.Now()}.Name()
	holding := cluster.NewClient(options, s.Entry.Address)
	defer holding.Close()
	_, _, release, err := holding.LockWithStatus(t.Context(), s)
	testbed.Must(t, err)
	defer release()
	for _, name := range []string{"info", "check", "top", "rebalance"} {
		expectEscaped(name, c.Addr())
	}
}

func TestRedisCLIReadsTheNamesThatKeysQuotes(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 1})
	names := []string{"no\u00a0break", "tab\vbed", "form\ffeed", "\x00\xff", "line\nbreak\r", `"quo\te"`, "\U000e0001", "é\a\b\t"}
	for _, name := range names {
		c.Masters[0].Must("SET", name, "value")
	}
	var script strings.Builder
	for line := range strings.Lines(rcm(t, "keys", c.Addr()).ok().stdout) {
		script.WriteString("DEL " + line)
	}
	redisCLI(t, "-p", strconv.Itoa(c.Masters[0].Address.Port)).input(script.String()).run().ok()
	if left := c.Keys(); left != 0 {
		t.Errorf("%d of %d keys are left after:\n%s", left, len(names), &script)
	}
}

// repeating is input that never ends.
type repeating string

func (r repeating) Read(buffer []byte) (int, error) {
	return copy(buffer, strings.Repeat(string(r), len(buffer)/len(r))), nil
}

func TestEndlessInputIsRefused(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2})
	from, to := string(c.Masters[0].ID), string(c.Masters[1].ID)
	for _, endless := range []struct {
		input repeating
		args  []string
		want  string
	}{
		{"y", []string{"reshard", c.Addr(), "--from", from, "--to", to, "--slots", "1"}, "longer than 64 KiB"},
		{"y", []string{"check", c.Addr(), "--askpass"}, "longer than 64 KiB"},
		{"y", []string{"-x", "--cluster", "call", c.Addr(), "ECHO"}, "longer than 64 MiB"},
		{"yes\n", []string{"--cluster", "reshard", c.Addr()}, "10 answers were of no use"},
		{"010000\n", []string{"--cluster", "reshard", c.Addr(), "--cluster-to", to}, "10 answers were of no use"},
		{repeating(from + "\n"), []string{"--cluster", "reshard", c.Addr(), "--cluster-slots", "1", "--cluster-to", to}, "10 answers were of no use"},
	} {
		p := command(t, endless.args...)
		p.Stdin = endless.input
		p.run().exits(1).says(endless.want)
	}
	if slots := c.Masters[0].Slots().Len(); slots != cluster.SlotCount/2 {
		t.Errorf("the first master has %d slots", slots)
	}
}
