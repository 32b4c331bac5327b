package membership

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestGapsAndTheirMeets(t *testing.T) {
	const subject, master, bystander = 3, 0, 1
	unlink := func(m *cluster.Member) { m.Linked = false }
	promote := func(m *cluster.Member) { m.Flags, m.MasterID = cluster.FlagMaster, "" }
	for name, c := range map[string]struct {
		joining      bool
		viewer, peer int
		belief       func(*cluster.Member)
		want         []gapKind
		meets        bool
		says         string
	}{
		"all agree":                {belief: func(*cluster.Member) {}},
		"an old role is corrected": {viewer: bystander, peer: subject, belief: promote, want: []gapKind{staleView}, meets: true, says: "have not reached 10.0.0.2"},
		"a demotion waits for the promotion": {viewer: bystander, peer: subject, belief: func(m *cluster.Member) {
			promote(m)
			m.Slots = cluster.SlotsOf(0)
		}, want: []gapKind{staleView}},
		"a new node must be linked":        {joining: true, viewer: bystander, peer: subject, belief: unlink, want: []gapKind{noLink}, says: "bus port is 16379"},
		"a member's link gets time":        {viewer: subject, peer: bystander, belief: unlink, want: []gapKind{relinking}},
		"observers may be cut off":         {viewer: master, peer: bystander, belief: unlink},
		"a new node must know every epoch": {joining: true, viewer: subject, peer: bystander, belief: func(m *cluster.Member) { m.Epoch = 0 }, want: []gapKind{staleView}, meets: true},
		"the node lacks its role":          {viewer: subject, peer: subject, belief: promote, want: []gapKind{wrongRole}, says: "does not replicate 10.0.0.1"},
	} {
		t.Run(name, func(t *testing.T) {
			nodes := sketched(testbed.NewSketch(3, 1)).Nodes
			c.belief(nodes[c.viewer].View.Member(nodes[c.peer].ID))
			var readings []*reading
			for i, node := range nodes {
				r := &reading{role: role{node: node, observer: i != subject}, replication: node.Info}
				if i == subject {
					r.master, r.joining = nodes[master], c.joining
				}
				r.take(node.View)
				readings = append(readings, r)
			}
			gaps := goal{}.gaps(readings)
			if !slices.EqualFunc(gaps, c.want, func(g gap, kind gapKind) bool { return g.kind == kind }) {
				t.Fatalf("got %+v, want the kinds %v", gaps, c.want)
			}
			if c.says != "" && !strings.Contains(explain(gaps)[0], c.says) {
				t.Errorf("want %q in %q", c.says, explain(gaps))
			}
			scheduler, now := meetScheduler{}, time.Now()
			if meets := scheduler.choose(gaps, now); (len(meets[nodes[c.peer]]) == 1) != c.meets || len(meets) != list.OneIf(c.meets) {
				t.Errorf("got the MEETs %v", meets)
			}
			if meets := scheduler.choose(gaps, now); len(meets) > 0 {
				t.Errorf("got the MEETs %v again at once", meets)
			}
		})
	}
}

func TestOnlyAReplicaOfTheFormerMasterIsLeftBehind(t *testing.T) {
	s := sketched(testbed.NewSketch(2, 2))
	master := s.Masters()[0]
	subject, sibling, stranger := s.Replicas(master.ID)[0], s.Replicas(master.ID)[1], s.Masters()[1]
	for followed, want := range map[*cluster.Node]bool{master: false, sibling: true, stranger: false, s.Replicas(stranger.ID)[0]: false} {
		subject.View.Own().MasterID = followed.ID
		r := &reading{role: role{node: subject, master: master}}
		if r.take(subject.View); r.followsDemotedMaster() != want {
			t.Errorf("following %s: got %v", followed, !want)
		}
	}
}
