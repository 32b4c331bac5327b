package e2e

import (
	"slices"
	"testing"
)

// refusesRisk runs a command under --yes, and checks that it refuses the risk with this code.
func refusesRisk(t *testing.T, code, flag string, args ...string) result {
	t.Helper()
	return rcm(t, append([]string{"--json", "--yes"}, args...)...).refuses(code, flag)
}

// refuses checks that a command with --json has failed for the risk with this code.
func (r result) refuses(code, flag string) result {
	r.t.Helper()
	failure := decode[ignored, ignored](r.exits(1)).Error
	if failure.Code != "risk" || !slices.Contains(failure.Risks, struct{ Code, Flag string }{code, flag}) {
		r.t.Fatalf("want the risk %s, which %s accepts, but %s", code, flag, r)
	}
	return r
}
