package holder

import (
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/internal/server/lease"
)

func TestANameSuitsTheServerAndIsReadBack(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text, count := rapid.String(), rapid.Int64Range(0, 1<<33)
		process := Process{text.Draw(t, "command"), text.Draw(t, "user"), text.Draw(t, "host"), rapid.IntRange(1, 1<<22).Draw(t, "pid"), time.Unix(count.Draw(t, "start"), 0).UTC()}
		move := Move{count.Draw(t, "slots"), count.Draw(t, "all slots"), count.Draw(t, "keys"), count.Draw(t, "all keys")}
		name := lease.Claim{Owner: process.Name(), Status: move.Status(), Term: time.Minute}.Name()

		// Some clients split the fields of CLIENT LIST at every "=".
		if strings.ContainsFunc(name, func(r rune) bool { return r < '!' || r > '~' || r == '=' }) {
			t.Fatalf("%q is no name for a client", name)
		}
		clients := lease.ParseClients("name=" + name + " sub=1\nname=" + process.Name() + " sub=1\n")
		if gotProcess, gotMove := parseClaim(*clients[0].Claim); gotProcess == nil || *gotProcess != process || gotMove == nil || *gotMove != move {
			t.Fatalf("%q is read as %+v and %+v", name, gotProcess, gotMove)
		}
		if clients[1].Claim != nil {
			t.Fatalf("%q, which any connection has, is taken for the lock's name", process.Name())
		}
	})
}
