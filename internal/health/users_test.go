package health_test

import (
	"maps"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestUsersDifferOnlyInMeaning(t *testing.T) {
	const usual = "user app on #aa #bb ~a ~b -@all +get +set"
	for _, test := range []struct{ line, version, want string }{
		{"user app on sanitize-payload #bb #aa ~b ~a resetchannels -@all +set +get", "7.0.15", ""},
		{"user app on #aa #bb ~a ~b +get +set -@all", "7.0.15", "has other rights"},
		{usual + " (~c +get)", "7.0.15", "has other rights"},
		{"user app on #aa #bb ~a ~b -@all +@string", "6.2.6", ""},
		{"user app off #aa #bb ~a ~b -@all +get +set", "6.2.6", "has other rights"},
		{"user app on #aa ~a ~b -@all +get +set", "7.0.15", "has other passwords"},
		{"user other on", "7.0.15", "user other exists only"},
	} {
		s := inform(testbed.NewSketch(3, 0).Snapshot())
		nodes := s.Nodes
		facts := map[cluster.NodeID]health.Facts{}
		for i, line := range []string{test.line, usual, usual} {
			facts[nodes[i].ID] = health.Facts{Users: health.ParseUsers([]string{line})}
		}
		nodes[0].Info["redis_version"] = test.version
		var got string
		for _, finding := range health.Audit(s, facts, health.Layout{}) {
			if finding.Code == health.UsersDiffer {
				got = strings.Join(finding.Details, "\n")
			}
		}
		if (got == "") != (test.want == "") || !strings.Contains(got, test.want) || strings.Contains(got, "#") {
			t.Errorf("%s: want %q, got %q", test.line, test.want, got)
		}
	}
}

func TestParseUsersTakesAnyText(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		if users := health.ParseUsers([]string{"user app " + rapid.StringMatching(`[-+#~() a\n]*`).Draw(t, "rules")}); len(users) != 1 {
			t.Fatalf("got %v", users)
		}
	})
}

func TestTheOrderOfRulesMattersOnlyWithinACommand(t *testing.T) {
	user := func(rules string) health.User {
		return health.ParseUsers([]string{"user app on -@all +@read " + rules})["app"]
	}
	for rules, same := range map[string]bool{
		"+set -get +config -config|set +acl|users -acl|log": true,
		"-acl|log +config -config|set -get +acl|users +set": true,
		"+set -get -config|set +config +acl|users -acl|log": false,
	} {
		if lack := user(rules).Lacks(user("+set -get +config -config|set +acl|users -acl|log"), true); (lack == "") != same {
			t.Errorf("%s: got %q", rules, lack)
		}
	}
}

func TestUsersWhoseRulesCompareEqualAllowTheSame(t *testing.T) {
	allowed := func(rules []string) map[string]bool {
		allows := map[string]bool{}
		for _, rule := range rules {
			for _, command := range []string{"get", "set", "config|get", "config|set"} {
				if rule[1:] == command || strings.HasPrefix(command, rule[1:]+"|") || rule[1:] == "@read" && strings.HasSuffix(command, "get") {
					allows[command] = rule[0] == '+'
				}
			}
		}
		return allows
	}
	user := func(rules []string) health.User {
		return health.ParseUsers([]string{"user app on -@all " + strings.Join(rules, " ")})["app"]
	}
	rapid.Check(t, func(t *rapid.T) {
		rules := rapid.SliceOfN(rapid.StringMatching(`[-+](get|set|config|config\|get|config\|set|@read)`), 1, 6).Draw(t, "rules")
		shuffled := rapid.Permutation(rules).Draw(t, "shuffled")
		if alike := user(rules).Lacks(user(shuffled), true)+user(shuffled).Lacks(user(rules), true) == ""; alike && !maps.Equal(allowed(rules), allowed(shuffled)) {
			t.Fatalf("%v and %v pass for alike", rules, shuffled)
		}
	})
}
