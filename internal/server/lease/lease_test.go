package lease

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestALeaseExpiresWhenHalfOfItsSubscriptionsAreSilent(t *testing.T) {
	for name, test := range map[string]struct {
		answering, silent, closed int
		want                      bool
	}{
		"all answer":           {answering: 3},
		"one node is frozen":   {answering: 2, silent: 1},
		"one of two is frozen": {answering: 1, silent: 1},
		"most nodes have died": {answering: 1, closed: 5},
		"half are cut off":     {answering: 3, silent: 3, want: true},
		"all are cut off":      {silent: 1, want: true},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				l := New(t.Context())
				for i := range test.answering + test.silent + test.closed {
					if l.Renew(i, time.Now()); i >= test.answering+test.silent {
						l.Drop(i)
					}
				}
				for range 11 {
					time.Sleep(l.Interval())
					for i := range test.answering {
						l.Renew(i, time.Now())
					}
				}
				if l.Expired() != test.want {
					t.Errorf("want expired to be %t", test.want)
				}
			})
		})
	}
}

func TestNothingRevivesTheLeaseOfAFrozenHolder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		renewed, dropped := New(t.Context()), New(t.Context())
		renewed.Renew(0, time.Now())
		dropped.Renew(0, time.Now())
		time.Sleep(31 * time.Second)
		renewed.Renew(0, time.Now())
		if dropped.Drop(0); !renewed.Expired() || !dropped.Expired() {
			t.Errorf("expired after a reply: %t, and after a hang-up: %t", renewed.Expired(), dropped.Expired())
		}
	})
}

func TestOnlyADeadHoldersConnectionsAreClosed(t *testing.T) {
	for line, want := range map[string]bool{
		"name=rcm:lock/me/slots:1/45s idle=46 sub=1": true,
		"name=rcm:lock/me//45s idle=45 sub=1":        false,
		"name=rcm:lock/me//45s idle=99 sub=0":        false,
		"name=rcm:lock idle=99 sub=1":                false,
		"name= idle=99 sub=1":                        false,
		"name= idle=99 sub=0":                        false,
		"name=me idle=20 sub=0":                      true,
		"name=me idle=1 sub=0":                       false,
		"name=me idle=99 sub=1":                      false,
		"name=other idle=99 sub=0":                   false,
		"name=me idle=99 sub=1 flags=PtB":            true,
		"name=me idle=99 sub=1 cmd=client|tracking":  true,
	} {
		c := ParseClients(line)[0]
		if got := c.Lapsed() || c.LeftBy(Claim{Owner: "me", Term: defaultTerm}) || c.LeftBy(Claim{Term: defaultTerm}); got != want {
			t.Errorf("%s: got %t", line, got)
		}
	}
}
