package e2e

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/server/sandbox"
	"github.com/rcm-cli/rcm/internal/testbed"
)

// paste runs a line as a user's shell would, in a directory of its own, which it returns.
func paste(t *testing.T, line string) (r result, dir string) {
	t.Helper()
	bin := t.TempDir()
	testbed.Must(t, os.Symlink(rcmPath, filepath.Join(bin, "rcm")))
	p := newProcess(t, "bash", "-c", line).env("PATH=" + bin + ":" + os.Getenv("PATH"))
	p.Dir = t.TempDir()
	return p.run(), p.Dir
}

// lineFrom returns the rest of the first line of the output that has the text.
func lineFrom(r result, text string) string {
	r.t.Helper()
	_, rest, found := strings.Cut(r.stdout+r.stderr, text)
	if !found {
		r.t.Fatalf("there is no %q in %v", text, r)
	}
	line, _, _ := strings.Cut(rest, "\n")
	return text + line
}

func TestAdviceAtATerminalCanBePastedAndMendsItsFinding(t *testing.T) {
	t.Parallel()
	// Each node has a host of its own, and each shard a zone, so only the zones call for a change.
	hosts := []string{"127.0.0.1", "127.0.0.2", "127.0.0.3", "127.0.0.4", "127.0.0.5", "127.0.0.6"}
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Replicas: 2, Hosts: hosts, Spec: testbed.Spec{Password: "secret"}})
	passwordFile := filepath.Join(t.TempDir(), "my password")
	testbed.Must(t, os.WriteFile(passwordFile, []byte("secret\n"), 0o600))
	_, s := c.Observe()
	var zones []string
	for _, node := range s.Nodes {
		zones = append(zones, fmt.Sprintf("%s=zone-%s", node, cmp.Or(node.MasterID, node.ID).Short()))
	}
	flags := []string{c.Addr(), "--password-file", passwordFile, "--zone", strings.Join(zones, ","), "--address-map", "db.invalid=127.0.0.1"}
	before := check(t, flags...).finds("warning shard-in-one-zone", c.Masters...)

	line := lineFrom(atTerminal(t, append([]string{"check"}, flags...)...).wait().omits("secret"), "rcm spread ")
	if !strings.HasSuffix(before.Mend, line) || !strings.Contains(line, "--address-map db.invalid=127.0.0.1") {
		t.Fatalf("the terminal has %q, and JSON has %q", line, before.Mend)
	}
	r, _ := paste(t, line)
	r.ok()
	check(t, flags...).lacks("shard-in-one-zone")
}

func TestAdviceReachesAClusterBehindNAT(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2})
	c.Masters[0].Must("CLUSTER", "SETSLOT", 0, "MIGRATING", string(c.Masters[1].ID))
	flags := []string{onHost("db.invalid", c.Masters[0]), "--address-map", "db.invalid=127.0.0.1"}
	r, _ := paste(t, check(t, flags...).finds("error open-slots", c.Masters[0]).Mend)
	r.ok()
	check(t, flags...).lacks("open-slots")
}

func TestTheLineThatEndsASandboxIsQuoted(t *testing.T) {
	t.Parallel()
	site := newSandboxSite(t, 1)
	site.dir = filepath.Join(t.TempDir(), "my $(touch ran) box")
	t.Cleanup(func() {
		_, err := sandbox.Down(context.WithoutCancel(t.Context()), site.dir)
		testbed.Must(t, err)
	})
	flags := []string{"--masters", "0", "--spare", "1"}
	line := lineFrom(site.up(flags...).run().ok(), "rcm sandbox down")
	if again := lineFrom(site.up(flags...).run().exits(1), "rcm sandbox down"); again != line {
		t.Errorf("the refusal has %q, and the result %q", again, line)
	}
	r, dir := paste(t, line)
	r.ok().says("Stopped 1 server")
	site.expectNoServers()
	expectEmptyDir(t, dir)
}

func expectEmptyDir(t *testing.T, dir string) {
	t.Helper()
	if files, err := os.ReadDir(dir); err != nil || len(files) > 0 {
		t.Errorf("the shell ran a command inside a word, and left %v (%v)", files, err)
	}
}

func TestAnAnnouncedAddressIsQuotedInAdvice(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 1})
	err := c.Masters[0].Client.ConfigSet(t.Context(), "cluster-announce-ip", "$(touch${IFS}ran)").Err()
	testbed.Needs(t, "any text as its announced IP", err == nil)
	r, dir := paste(t, lineFrom(rcm(t, "check", c.Addr()), "rcm add-node "))
	r.exits(2)
	expectEmptyDir(t, dir)
}

func TestACertificateWithoutTheNodesIPsLeadsToSNI(t *testing.T) {
	t.Parallel()
	authority := testbed.NewAuthority(t)
	spec := testbed.Spec{TLS: authority.Issue("db.test"), Config: []string{"tls-auth-clients no"}}
	secure := testbed.NewCluster(t, testbed.Layout{Masters: 2, Replicas: 1, Spec: spec})
	secure.Load(100, 10)
	byName := []string{"rediss://" + onHost("db.test", secure.Masters[0]), "--address-map", "db.test=127.0.0.1"}

	checking := slices.Concat([]string{"check"}, byName, []string{"--cacert", authority.File})
	rcm(t, checking...).exits(1).says("mend: give a name that its certificate has with --sni").omits("--address-map ANNOUNCED")
	rcm(t, append(checking, "--sni", "db.test")...).ok()

	c := testbed.NewCluster(t, testbed.Layout{Masters: 1})
	importing := slices.Concat([]string{"import", c.Addr(), "--from"}, byName, []string{"--from-cacert", authority.File})
	rcm(t, importing...).exits(1).says("--from-sni").omits(" --sni")
	rcm(t, "import", c.Addr(), "--from", "rediss://"+secure.Addr(), "--from-cacert", authority.File).exits(1).says("--from-sni").omits(" --sni")
	rcm(t, append(importing, "--from-sni", "db.test")...).ok()
}

func TestACutoverNamesSNIForAReplicaThatItDialsByIP(t *testing.T) {
	t.Parallel()
	authority := testbed.NewAuthority(t)
	s := testbed.StartSeveral(t, 2, testbed.Spec{Standalone: true, TLS: authority.Issue("db.test"), Config: []string{"tls-auth-clients no"}})
	s[1].Must("REPLICAOF", s[0].Address.Host, s[0].Address.Port)
	awaitTrue(t, "the replica has not synced", func() bool { return s[1].Field("master_link_status") == "up" })
	c := testbed.NewCluster(t, testbed.Layout{Masters: 1})
	cutover := []string{"import", c.Addr(), "--cutover", "--from", "rediss://" + onHost("db.test", s[0]), "--address-map", "db.test=127.0.0.1", "--from-cacert", authority.File}
	rcm(t, cutover...).exits(1).says("--from-sni")
	rcm(t, append(cutover, "--from-sni", "db.test")...).ok()
}

func TestAdviceAboutASourceHasTheSourcesLogin(t *testing.T) {
	t.Parallel()
	from := testbed.NewCluster(t, testbed.Layout{Masters: 2, Spec: testbed.Spec{Password: "secret"}})
	passwordFile := filepath.Join(t.TempDir(), "password")
	testbed.Must(t, os.WriteFile(passwordFile, []byte("secret\n"), 0o600))
	from.Masters[0].Must("CLUSTER", "SETSLOT", 0, "MIGRATING", string(from.Masters[1].ID))
	c := testbed.NewCluster(t, testbed.Layout{Masters: 1})
	importing := []string{"import", c.Addr(), "--from", from.Addr(), "--from-password-file", passwordFile}
	r, _ := paste(t, lineFrom(rcm(t, importing...).exits(1), "rcm fix "))
	r.ok()
	rcm(t, importing...).ok()
}
