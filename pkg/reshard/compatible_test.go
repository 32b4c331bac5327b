package reshard

import (
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestWhichServersLoadWhoseKeys(t *testing.T) {
	servers := []struct {
		name  string
		loads string // an x for each server, in this order, whose keys it loads
	}{
		{"redis 5.0.14", "xx......."},
		{"redis 6.2.16", "xx......."},
		{"redis 7.0.15", "xxx......"},
		{"redis 7.2.6", "xxxx...x."},
		{"redis 7.4.1", "xxxxxx.x."},
		{"redis 8.2.0", "xxxxxx.x."},
		{"redis 8.6.2", "xxxxxxxx."},
		{"valkey 8.0.1", "xxxx...x."},
		{"valkey 9.1.0", "xxxx...xx"},
	}
	version := func(name string) cluster.Version {
		product, number, _ := strings.Cut(name, " ")
		return cluster.Info{product + "_version": number}.Version()
	}
	for _, target := range servers {
		to := version(target.name)
		for i, source := range servers {
			from := version(source.name)
			if got, want := canLoad(from, to, false), target.loads[i] == 'x'; got != want {
				t.Errorf("%s loads the keys of %s: got %t, want %t", to, from, got, want)
			}
			if !canLoad(from, to, true) {
				t.Errorf("%s with a relaxed check is refused the keys of %s", to, from)
			}
		}
		if unknown := (cluster.Version{}); !canLoad(unknown, to, false) || !canLoad(to, unknown, false) {
			t.Errorf("a server that hides its version is refused beside %s", to)
		}
	}
}
