package e2e

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/rcm-cli/rcm/internal/testbed"
)

// scriptedLine matches the lines that scripts and operators rely on.
var scriptedLine = regexp.MustCompile(`^(\[OK\]|\[ERR\]|\[WARNING\]|[MS]: |   (slots:|replicates |\d+ additional)|` +
	`>>> (Performing Cluster Check|Check |Calling |New node timeout)|\*\*\* (No rebalancing|Please fix)|@\d+( \(|: )|[\d.]+ keys per slot)`)

// twin is one of two equal sets of servers. In command lines and output, "@1"
// stands for the address of its server 1, "%1" for the port and "#1" for the ID.
type twin struct {
	servers []*testbed.Server
	dir     string // stands for "DIR"
}

func (w twin) expand(line string) string {
	pairs := []string{"DIR", w.dir}
	for i, server := range w.servers {
		n := strconv.Itoa(i)
		pairs = append(pairs, "@"+n, server.Addr(), "%"+n, strconv.Itoa(server.Address.Port), "#"+n, string(server.ID))
	}
	return strings.NewReplacer(pairs...).Replace(line)
}

func (w twin) abstract(text string) string {
	pairs := []string{w.dir, "DIR"}
	for i, server := range w.servers {
		n := strconv.Itoa(i)
		if pairs = append(pairs, server.Addr(), "@"+n); server.ID != "" {
			pairs = append(pairs, string(server.ID), "#"+n, server.ID.Short(), "#"+n)
		}
	}
	return strings.NewReplacer(pairs...).Replace(text)
}

// matchedLines is sorted, because redis-cli lists nodes in no fixed order.
func (w twin) matchedLines(r result) []string {
	lines := strings.Split(strings.ReplaceAll(w.abstract(r.stdout), "(type 'yes' to accept): ", "\n"), "\n")
	return slices.Sorted(slices.Values(slices.DeleteFunc(lines, func(line string) bool { return !scriptedLine.MatchString(line) })))
}

func (w twin) topology() []string {
	var lines []string
	for _, server := range w.servers {
		if !server.Running() {
			continue
		}
		line := server.Addr() + " keys:" + server.Must("DBSIZE")
		if server.ID != "" {
			view := server.View()
			if line += fmt.Sprintf(" slots:%s open:%s knows:%d", view.Own().Slots, view.Open(), len(view.Members)); view.Own().IsReplica() {
				line = fmt.Sprintf("%s replicates %s", server, view.Own().MasterID)
			}
		}
		lines = append(lines, w.abstract(line))
	}
	return lines
}

// twins run each command line through redis-cli on one set and rcm on the other.
type twins struct {
	t           *testing.T
	theirs, our twin
	input       string
	env         []string
}

func newTwins(t *testing.T, start func() []*testbed.Server) twins {
	t.Helper()
	return twins{t: t, theirs: twin{start(), t.TempDir()}, our: twin{start(), t.TempDir()}}
}

func (w twins) each(change func(servers []*testbed.Server)) {
	change(w.theirs.servers)
	change(w.our.servers)
}

func (w twins) answering(input string) twins {
	w.input = input
	return w
}

func (w twins) with(env ...string) twins {
	w.env = env
	return w
}

// run returns rcm's result and redis-cli's.
func (w twins) run(line string) (our, theirs result) {
	w.t.Helper()
	peer := redisCLI(w.t, strings.Fields(w.theirs.expand(line))...).input(w.theirs.expand(w.input)).env(w.env...).start()
	our = command(w.t, strings.Fields(w.our.expand(line))...).input(w.our.expand(w.input)).env(w.env...).run()
	if our.code == 0 && our.stderr != "" {
		w.t.Errorf("want nothing on stderr, but %s", our)
	}
	return our, peer.wait()
}

// sameOutcome compares the exit codes and the topologies.
func (w twins) sameOutcome(line string) (our, theirs result) {
	w.t.Helper()
	our, theirs = w.run(line)
	if our.code != theirs.code {
		w.t.Fatalf("rcm: %s\nredis-cli: %s", our, theirs)
	}
	got := w.our.topology()
	// redis-cli does not wait for the nodes to agree.
	testbed.Eventually(w.t, func() error {
		if diff := cmp.Diff(w.theirs.topology(), got); diff != "" {
			return fmt.Errorf("topology (-redis-cli +rcm):\n%s\nrcm: %s\nredis-cli: %s", diff, our, theirs)
		}
		return nil
	})
	return our, theirs
}

// same also compares the lines that scripts match.
func (w twins) same(line string) result {
	w.t.Helper()
	our, theirs := w.sameOutcome(line)
	w.compareLines(our, theirs)
	return our
}

// sameRepair is same for a repair, after which only rcm checks again.
func (w twins) sameRepair(line string) result {
	w.t.Helper()
	our, theirs := w.sameOutcome(line)
	repair, check := our.ok(), our
	at := strings.LastIndex(our.stdout, ">>> Performing Cluster Check")
	repair.stdout, check.stdout = our.stdout[:at], our.stdout[at:]
	w.compareLines(repair, theirs)
	check.says("[OK] All 16384 slots covered.").omits("[ERR]", "[WARNING]")
	return our
}

func (w twins) compareLines(our, theirs result) {
	w.t.Helper()
	if diff := cmp.Diff(w.theirs.matchedLines(theirs), w.our.matchedLines(our)); diff != "" {
		w.t.Errorf("%q (-redis-cli +rcm):\n%s", our.args, diff)
	}
}

// bothSay compares the outcomes, and looks for texts in both outputs.
func (w twins) bothSay(line string, texts ...string) result {
	w.t.Helper()
	our, theirs := w.sameOutcome(line)
	for _, text := range texts {
		theirs.says(w.theirs.expand(text))
		our.says(w.our.expand(text))
	}
	return our
}

func (w twins) settle(count int) {
	w.each(func(servers []*testbed.Server) { testbed.Settle(w.t, servers[:count]...) })
}
