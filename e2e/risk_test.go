package e2e

import (
	"slices"
	"testing"
)

// refusesRisk runs a command under --yes, and checks that it refuses the risk with this code.
func refusesRisk(t *testing.T, code, flag string, args ...string) result {
	t.Helper()
	r := rcm(t, append([]string{"--json", "--yes"}, args...)...).exits(1)
	failure := decode[ignored, ignored](r).Error
	if failure.Code != "risk" || !slices.Contains(failure.Risks, struct{ Code, Flag string }{code, flag}) {
		t.Fatalf("want the risk %s, which %s accepts, but %s", code, flag, r)
	}
	return r
}
