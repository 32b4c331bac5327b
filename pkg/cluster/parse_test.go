package cluster_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	idA = "aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa"
	idB = "bbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbb"

	ownLine = idA + " 10.0.0.1:7000@17000 myself,master - 0 0 1 connected"
)

// samples returns CLUSTER NODES and nodes.conf as each server wrote them for the
// same cluster: two masters with two slots open between them, a replica, and a
// dead master without slots.
func samples(t testing.TB) map[string]string {
	t.Helper()
	paths, err := filepath.Glob("testdata/nodes/*")
	if err != nil || len(paths) == 0 {
		t.Fatalf("found no samples: %v", err)
	}
	texts := map[string]string{}
	for _, path := range paths {
		text, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		texts[filepath.Base(path)] = string(text)
	}
	return texts
}

func TestParseViewReadsEveryServersText(t *testing.T) {
	for name, text := range samples(t) {
		t.Run(name, func(t *testing.T) {
			got, err := cluster.ParseView(text)
			if err != nil || len(got.Members) != 4 {
				t.Fatalf("got %+v, %v", got, err)
			}
			slices.SortFunc(got.Members, func(a, b cluster.Member) int { return a.Address.Compare(b.Address) })
			member := func(i int, m cluster.Member) cluster.Member {
				port := got.Members[0].Address.Port + i
				m.ID, m.Address, m.BusPort = got.Members[i].ID, cluster.Address{Host: "127.0.0.1", Port: port}, port+10000
				return m
			}
			self, peer := got.Members[0].ID, got.Members[1].ID
			want := &cluster.View{
				Self: self,
				Members: []cluster.Member{
					member(0, cluster.Member{Flags: cluster.FlagMaster, Epoch: 1, Slots: slots(t, "0-7999,9000"), Linked: true}),
					member(1, cluster.Member{Flags: cluster.FlagMaster, Epoch: 2, Slots: slots(t, "8000-8999,9001-16383"), Linked: true}),
					member(2, cluster.Member{Flags: cluster.FlagReplica, Epoch: 1, MasterID: self, Linked: true}),
					member(3, cluster.Member{Flags: cluster.FlagMaster | cluster.FlagFailed, Epoch: 4}),
				},
				Migrating: map[cluster.Slot]cluster.NodeID{5: peer},
				Importing: map[cluster.Slot]cluster.NodeID{8000: peer},
			}
			switch strings.TrimSuffix(name, filepath.Ext(name)) {
			case "redis-5.0":
				want.Members[2].Epoch = 3 // its own, where later servers print its master's
			case "redis-6.2":
			default:
				want.Members[1].Hostname = "b.example.com"
			}
			if diff := cmp.Diff(want, got); diff != "" {
				t.Error(diff)
			}
		})
	}
}

func TestParseViewReadsUnusualLines(t *testing.T) {
	for text, want := range map[string]cluster.Member{
		":7000@17000 master":                {Address: cluster.Address{Port: 7000}, BusPort: 17000, Flags: cluster.FlagMaster},
		":0@0 slave,fail?,noaddr":           {Flags: cluster.FlagReplica | cluster.FlagSuspected | cluster.FlagNoAddress},
		"::1:7000@9 handshake":              {Address: cluster.Address{Host: "::1", Port: 7000}, BusPort: 9, Flags: cluster.FlagHandshake},
		"db.example:1@2, noflags":           {Address: cluster.Address{Host: "db.example", Port: 1}, BusPort: 2},
		":1@2,name,tls-port=3 nofailover,x": {Address: cluster.Address{Port: 1}, BusPort: 2, Hostname: "name", Flags: cluster.FlagNoFailover},
	} {
		want.ID = idB
		view, err := cluster.ParseView(ownLine + "\r\n" + idB + " " + text + " - 0 0 0 disconnected\r\n")
		if err != nil {
			t.Fatalf("%s: %v", text, err)
		}
		if diff := cmp.Diff(&want, view.Member(idB)); diff != "" {
			t.Errorf("%s: %s", text, diff)
		}
	}
}

func TestParseViewSaysWhatIsWrong(t *testing.T) {
	with := func(old, replacement string) string { return strings.Replace(ownLine, old, replacement, 1) }
	for text, want := range map[string]string{
		"":                                          `no line flagged "myself"`,
		"<html>":                                    "line 1 of the node list: it has 1 fields",
		with("myself,", ""):                         `no line flagged "myself"`,
		ownLine + "\n" + with(idA, idB):             `line 2 of the node list: it is the second one flagged "myself"`,
		with(idA, "abc"):                            `"abc" is not a node ID`,
		with(" - ", " nobody "):                     `"nobody" is not a node ID`,
		with(":7000", ":70000"):                     "is not a node's address",
		with("@17000", "@17000,\x1b[2J"):            `\x1b[2J" is not a node's address`,
		with(" 1 ", " -1 "):                         `"-1" is not an epoch`,
		ownLine + " 16384":                          `"16384" is not a slot`,
		ownLine + " 9-5":                            "ends before it starts",
		ownLine + " [5->-" + idB:                    "is not the marker of an open slot",
		ownLine + " [16384-<-" + idB + "]":          "is not the marker of an open slot",
		ownLine + strings.Repeat(" 1", 10<<20):      "more than any node can print",
		ownLine + " " + strings.Repeat("7", 99_999): "is not a slot",
	} {
		if _, err := cluster.ParseView(text); err == nil || !strings.Contains(err.Error(), want) || len(err.Error()) > 200 {
			t.Errorf("%.120q: got %.300v, want a short error with %s", text, err, want)
		}
	}
}

func TestParseViewTakesTheLargestClusterAndNoMore(t *testing.T) {
	var text strings.Builder
	text.WriteString(ownLine)
	for slot := range cluster.SlotCount {
		if slot%2 == 0 {
			fmt.Fprintf(&text, " %d", slot)
		}
		fmt.Fprintf(&text, " [%d->-%s]", slot, idB)
	}
	addPeer := func(i int) { fmt.Fprintf(&text, "\n%040x 10.0.0.2:%d@1 master - 0 0 1 connected", i, i) }
	for i := 1; i < cluster.SlotCount; i++ {
		addPeer(i)
	}
	view, err := cluster.ParseView(text.String())
	if err != nil {
		t.Fatal(err)
	}
	if len(view.Members) != cluster.SlotCount || !view.Open().Equal(cluster.AllSlots()) {
		t.Errorf("got %d members and %d open slots", len(view.Members), view.Open().Len())
	}
	addPeer(cluster.SlotCount)
	if _, err := cluster.ParseView(text.String()); err == nil || !strings.Contains(err.Error(), "more than 16384 nodes") {
		t.Errorf("one node more: got %v", err)
	}
}

func FuzzParseView(f *testing.F) {
	for _, text := range samples(f) {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		view, err := cluster.ParseView(text)
		if err != nil {
			if strings.ContainsAny(err.Error(), "\x1b\r\n") {
				t.Fatalf("the error could steer a terminal: %q", err)
			}
			return
		}
		if snapshot := cluster.NewSnapshot(view); snapshot.Entry.ID != view.Self {
			t.Fatalf("the entry node is %s, not %s", snapshot.Entry.ID, view.Self)
		}
		for _, member := range view.Members {
			names := string(member.ID+member.MasterID) + member.Address.Host + member.Hostname
			if strings.ContainsFunc(names, func(r rune) bool { return r <= ' ' || r > '~' }) {
				t.Fatalf("a name could steer a terminal: %q", names)
			}
			if !slots(t, member.Slots.String()).Equal(member.Slots) {
				t.Fatalf("the slots %s are not in their one form", member.Slots)
			}
		}
	})
}
