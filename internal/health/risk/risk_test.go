package risk

import "testing"

func TestConsent(t *testing.T) {
	shown := Risk{Code: "no-room", Flag: Eviction, Subject: "a", Message: "6 MB"}
	later, otherNode, otherHarm := shown, shown, Risk{Code: "diverged", Flag: DataLoss, Subject: "a"}
	later.Message, otherNode.Subject = "7 MB", "b"
	for name, c := range map[string]struct {
		consent  *Consent
		risk     Risk
		accepted bool
	}{
		"nothing":                     {nil, shown, false},
		"its flag":                    {&Consent{Flags: []Flag{Eviction}}, otherNode, true},
		"the flag of another harm":    {&Consent{Flags: []Flag{Eviction}}, otherHarm, false},
		"a yes to other figures":      {&Consent{Shown: []Risk{shown}}, later, true},
		"a yes about another node":    {&Consent{Shown: []Risk{shown}}, otherNode, false},
		"a yes to another risk there": {&Consent{Shown: []Risk{shown}}, otherHarm, false},
	} {
		if err := c.consent.Require(c.risk); (err == nil) != c.accepted {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestARefusalNamesEachRiskOnceWithItsWayOn(t *testing.T) {
	room := Risk{Code: "no-room", Flag: Eviction, Message: "a is full", Remedy: "raise its maxmemory"}
	got := new(Consent).Require(room, room, Risk{Code: "down", Flag: Downtime, Message: "b stops"}).Error()
	const want = "refused for 2 risks:\n  a is full; raise its maxmemory, or accept that with --allow-eviction\n  b stops; --allow-downtime accepts that"
	if got != want {
		t.Errorf("got %q", got)
	}
}
