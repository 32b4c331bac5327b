package membership

import (
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestLostKeysAllowsOnlyForExpiry(t *testing.T) {
	before := cluster.Info{"db0": "keys=1900,expires=1000"}
	for name, c := range map[string]struct {
		after cluster.Info
		lost  bool
	}{
		"all":                   {cluster.Info{"db0": "keys=1900", "rdb_last_load_keys_expired": "0"}, false},
		"one fewer":             {cluster.Info{"db0": "keys=1899", "rdb_last_load_keys_expired": "0"}, true},
		"some have expired":     {cluster.Info{"db0": "keys=1000", "rdb_last_load_keys_expired": "800", "expired_keys": "100"}, false},
		"Redis 6, with expiry":  {cluster.Info{"db0": "keys=900"}, false},
		"Redis 6, beyond those": {cluster.Info{"db0": "keys=899"}, true},
	} {
		if lostKeys(before, c.after) != c.lost {
			t.Errorf("%s: want %t", name, c.lost)
		}
	}
}

func TestAUserThatComesBackWithARetiredPasswordIsARegression(t *testing.T) {
	with := func(hash string) standing {
		return standing{facts: gate.NodeFacts{UserNames: []string{"app"}, Users: health.ParseUsers([]string{"user app on ~* +@all " + hash})}}
	}
	if got := regressions(with("#new"), with("#old")); len(got) != 1 || strings.Contains(got[0], "#") {
		t.Errorf("got %q", got)
	}
}

func TestRegressions(t *testing.T) {
	node := func(aof, fsync, save string, users ...string) standing {
		return standing{cluster.Info{"aof_enabled": aof}, gate.NodeFacts{Settings: cluster.Info{"appendfsync": fsync, "save": save}, UserNames: users}}
	}
	for _, c := range []struct {
		before, after standing
		want          string
	}{
		{node("0", "always", "", "default"), node("1", "no", "60 1", "app", "default"), ""},
		{node("0", "no", "60 1"), node("0", "no", "3600 1"), ""},
		{node("0", "no", "60 1"), node("1", "no", ""), ""},
		{node("0", "no", "60 1"), node("0", "no", ""), "without save points"},
		{node("1", "always", ""), node("1", "everysec", ""), "with appendfsync everysec in place of always"},
		{node("1", "no", "", "app", "default"), node("0", "no", "", "default"), "without 1 ACL user (app), without appendonly"},
	} {
		if got := strings.Join(regressions(c.before, c.after), ", "); got != c.want {
			t.Errorf("got %q, want %q", got, c.want)
		}
	}
}
