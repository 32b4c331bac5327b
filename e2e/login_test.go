package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/rcm-cli/rcm/internal/testbed"
)

func TestLoginWithAPassword(t *testing.T) {
	t.Parallel()
	const password = "KEYS" // a word that MIGRATE also knows
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Spec: testbed.Spec{Password: password}})
	rcm(t, "check", c.Addr()).exits(1).says("did not accept the login", "--password-file")
	rcm(t, "check", c.Addr(), "-a", "mistaken", "--verbose").exits(1).says("did not accept the login").omits("mistaken")

	file := filepath.Join(t.TempDir(), "password")
	testbed.Must(t, os.WriteFile(file, []byte("\ufeff"+password+"\r\n"), 0o600))
	expectKeysToMove(t, c, c.Addr(), "--password-file", file, "--verbose").omits(password)
	rcm(t, "check", "redis://:"+password+"@"+c.Addr(), "--json").ok().omits(password)
	command(t, "check", c.Addr()).env("REDISCLI_AUTH=" + password).run().ok()
	command(t, "--askpass", "--cluster", "check", c.Addr()).input(password + "\n").run().ok().says("Please input password: ").omits(password)

	args, expectMoved := reshardWithKeys(t, c)
	command(t, append(args, c.Addr(), "--askpass", "--yes=false")...).input(password + "\nyes\n").run().ok()
	expectMoved()
}

// documentedRights returns the least rules that docs/connecting.md gives a user,
// and the further ones that its tables list for a purpose.
func documentedRights(t *testing.T, user, purpose string) (least, further []string) {
	t.Helper()
	manual, err := os.ReadFile("../docs/connecting.md")
	testbed.Must(t, err)
	find := func(pattern string) (rules []string) {
		for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(string(manual), -1) {
			rules = append(rules, strings.Fields(strings.NewReplacer(`\`, "", "'", "", "`", "").Replace(match[1]))...)
		}
		if rules == nil {
			t.Fatalf("the manual has no rules that match %s", pattern)
		}
		return rules
	}
	return find(`ACL SETUSER ` + user + ` on '>PASSWORD'(.*)`), find(`(?m)^\| (.*) \| (?:both|` + purpose + `) \|`)
}

// setUser makes a user anew, from those of the rules that the servers know.
func setUser(t *testing.T, servers []*testbed.Server, name string, rules ...string) {
	t.Helper()
	for _, server := range servers {
		server.Must("ACL", "SETUSER", name, "reset", "resetchannels", "on")
		for _, rule := range rules {
			if err := server.Do(t.Context(), "ACL", "SETUSER", name, rule).Err(); err != nil && !strings.Contains(err.Error(), "Unknown command") {
				t.Fatalf("%s: %v", rule, err)
			}
		}
	}
}

func TestLoginWithTheDocumentedACLs(t *testing.T) {
	t.Parallel()
	testbed.Needs(t, "ACLs with channels", testbed.Version(t).AtLeast(6, 2))
	s := testbed.StartSeveral(t, 5, testbed.Spec{Password: "default's"})
	reading, moreReading := documentedRights(t, "rcm-read", "reading")
	changing, moreChanging := documentedRights(t, "rcm-admin", "changing")
	setUser(t, s, "reader", append(reading, ">secret")...)
	setUser(t, s, "admin", append(changing, ">secret")...)
	as := func(user string, args ...string) result {
		t.Helper()
		return rcm(t, append(args, "--user", user, "-a", "secret")...).omits("secret")
	}

	as("admin", append([]string{"create", "--yes"}, testbed.Addrs(s[:3]...)...)...).ok()
	c := testbed.Adopt(t, s[:3]...)
	expectKeysToMove(t, c, c.Addr(), "--user", "admin", "-a", "secret")
	as("admin", "add-node", s[3].Addr(), c.Addr(), "--replica", "--master-id", s[2].Addr()).ok()
	as("admin", "failover", c.Addr(), s[3].Addr()).ok()
	as("admin", "del-node", c.Addr(), s[2].Addr()).ok()
	c = testbed.Adopt(t, s[0], s[1], s[3])
	as("reader", "check", c.Addr()).ok().says("CONFIG")
	as("reader", "info", c.Addr()).ok()
	as("reader", "locate", c.Addr(), "key").ok()

	// No rule can go, and a move finds that out before it opens a slot.
	args, expectMoved := reshardWithKeys(t, c)
	args = append(args, c.Addr(), "--migrate")
	before := s[0].Slots()
	for right, denier := range map[string]int{"+migrate": 0, "+restore-asking": 1, "+select": 1, "~*": 1, "+cluster": 1} {
		setUser(t, s, "narrow", append(changing, ">secret")...)
		setUser(t, s[denier:denier+1], "narrow", slices.DeleteFunc(slices.Concat(changing, reading, []string{">secret"}), func(rule string) bool { return rule == right })...)
		r := as("narrow", args...).exits(1).says("NOPERM")
		if open := s[0].View().Open().Union(s[1].View().Open()); !open.IsZero() || !s[0].Slots().Equal(before) {
			t.Fatalf("without %s, want no change, but slots %q are open and %s", right, open, r)
		}
	}
	setUser(t, s, "narrow")
	setUser(t, s, "open", append(changing, "nopass")...)
	rcm(t, append(args, "--user", "open")...).ok()
	expectMoved()

	// With the further rules, nothing is denied.
	setUser(t, s, "reader", slices.Concat(reading, moreReading, []string{">secret"})...)
	setUser(t, s, "admin", slices.Concat(changing, moreChanging, []string{">secret"})...)
	for _, server := range s {
		server.Must("ACL", "LOG", "RESET")
	}
	as("reader", "check", c.Addr(), "--search-multiple-owners").ok()
	expectKeysToMove(t, c, c.Addr(), "--user", "admin", "-a", "secret").omits("warning")
	s[0].Must("SET", testbed.KeyIn(100, ""), "served")
	s[1].Must("CLUSTER", "SETSLOT", 100, "IMPORTING", string(s[0].ID))
	_, err := s[1].Pipelined(t.Context(), func(p redis.Pipeliner) error {
		p.Do(t.Context(), "ASKING")
		return p.Set(t.Context(), testbed.KeyIn(100, ""), "served", 0).Err()
	})
	testbed.Must(t, err)
	as("admin", "fix", c.Addr(), "--search-multiple-owners").ok()
	as("admin", "add-node", s[4].Addr(), c.Addr()).ok()
	as("admin", "set-timeout", c.Addr(), "20000", "--save").ok()
	as("admin", "del-node", c.Addr(), s[4].Addr(), "--shutdown").ok()
	for _, server := range c.Nodes() {
		if denied := server.Must("ACL", "LOG"); denied != "[]" {
			t.Errorf("%s denied %s", server, denied)
		}
	}
}

// Guarantee: where nobody can take the lock, a change needs --allow-unlocked.
func TestLoginWithoutOptionalCommands(t *testing.T) {
	t.Parallel()
	s := testbed.StartSeveral(t, 3, testbed.Spec{Config: []string{`rename-command CONFIG ""`, `rename-command PUBSUB ""`, `rename-command CLIENT ""`}})
	refusesRisk(t, "no-lock", "--allow-unlocked", append([]string{"create"}, testbed.Addrs(s...)...)...)
	c := createdBy(t, s, append(testbed.Addrs(s...), "--allow-unlocked")...)
	rcm(t, "check", c.Addr()).ok().says("CONFIG")
	rcm(t, "info", c.Addr()).ok()
	rcm(t, "--cluster", "rebalance", c.Addr()).exits(1).says("PUBSUB", "--allow-unlocked")
	rcm(t, "--cluster", "rebalance", c.Addr(), "--allow-unlocked").ok()
	expectKeysToMove(t, c, c.Addr(), "--allow-unlocked")
	rcm(t, "set-timeout", c.Addr(), "9000").exits(1).says("CONFIG")
}
