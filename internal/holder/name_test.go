package holder

import (
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestANameSuitsTheServerAndIsReadBack(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text, count := rapid.String(), rapid.Int64Range(0, 1<<33)
		process := Process{text.Draw(t, "command"), text.Draw(t, "user"), text.Draw(t, "host"), rapid.IntRange(1, 1<<22).Draw(t, "pid"), time.Unix(count.Draw(t, "start"), 0).UTC()}
		move := Move{count.Draw(t, "slots"), count.Draw(t, "all slots"), count.Draw(t, "keys"), count.Draw(t, "all keys")}
		later := rapid.SampledFrom([]string{"", ":more:1"}).Draw(t, "fields of a later release")
		name := cluster.LockChannel + "/" + process.Name() + later + "/" + move.Status() + later

		// Some clients split the fields of CLIENT LIST at every "=".
		if strings.ContainsFunc(name, func(r rune) bool { return r < '!' || r > '~' || r == '=' }) {
			t.Fatalf("%q is no name for a client", name)
		}
		if gotProcess, gotMove, ok := parseLockName(name); !ok || gotProcess == nil || *gotProcess != process || gotMove == nil || *gotMove != move {
			t.Fatalf("%q is read as %+v and %+v", name, gotProcess, gotMove)
		}
		if _, _, ok := parseLockName(process.Name()); ok {
			t.Fatalf("%q, which any connection has, is taken for the lock's name", process.Name())
		}
	})
}
