package placement

import "testing"

func TestNeediest(t *testing.T) {
	for _, c := range []struct{ name, shards, replica, want string }{
		{"fewest replicas", "a1 b2, b1, c1 a2", "d1", "b1"},
		{"fewest replicas on one host", "a1 a4, a2 a5, a3", "a6", "a3"},
		{"another host", "a1 c1, b1 c2", "a2", "b1"},
		{"any replica beats none", "a1, b1 c2", "a2", "a1"},
		{"a host without one of its replicas", "a1 d1, b1 c1", "d2", "b1"},
		{"a shard that lives on one host", "a1 b1, c1 c2", "d1", "c1"},
		{"another zone", "a1/x, b1/y", "c1/x", "b1"},
		{"the zone of its host", "a1/x c1/y, b1/x d1/z, e1/y f1/x", "e2", "b1"},
		{"a shard that lives in one zone", "a1/x b1/y, c1/x d1/x", "e1/z", "c1"},
		{"no replica outweighs the zone", "a1/y b1/z, c1/x", "d1/x", "c1"},
		{"a host that has no replica here yet", "a1 c1, a2, b1", "c2", "b1"},
		{"the first among equals", "a1, b1", "c1", "a1"},
	} {
		t.Run(c.name, func(t *testing.T) {
			shards := parseShards(c.shards)
			if got := shards[Neediest(shards, parseNode(c.replica))].Master.Name; got != c.want {
				t.Errorf("got %s, want %s", got, c.want)
			}
		})
	}
}
