package compat

import (
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func formatOf(name string) format {
	product, number, _ := strings.Cut(name, " ")
	version := cluster.Info{product + "_version": number}.Version()
	return format{number: formatOfRelease(version), version: version}
}

func TestWhichReleasesLoadWhoseKeysIfTheyCannotBeAsked(t *testing.T) {
	servers := []struct {
		name  string
		loads string // an x for each server, in this order, whose keys it loads
	}{
		{"redis 5.0.14", "xx..........."},
		{"redis 6.2.16", "xx..........."},
		{"redis 7.0.15", "xxx.........."},
		{"redis 7.2.6", "xxxx......x.."},
		{"redis 7.4.1", "xxxxxx....x.."},
		{"redis 8.2.0", "xxxxxx....x.."},
		{"redis 8.6.2", "xxxxxxx...x.."},
		{"redis 8.8.0", "xxxxxxxx..x.."},
		{"redis 20.0.0", "xxxxxxxxx.x.."},
		{"redis 21.0.0", "xxxxxxxxxxx.."},
		{"valkey 8.0.1", "xxxx......x.."},
		{"valkey 9.1.0", "xxxx......xx."},
		{"valkey 20.0.0", "xxxx......xxx"},
	}
	for _, target := range servers {
		to := formatOf(target.name)
		for i, source := range servers {
			if got, want := to.loads(formatOf(source.name)), target.loads[i] == 'x'; got != want {
				t.Errorf("%s loads the keys of %s: got %t, want %t", target.name, source.name, got, want)
			}
		}
		if hidden := (format{}); !to.loads(hidden) || !hidden.loads(to) {
			t.Errorf("a server that hides its version is refused beside %s", target.name)
		}
	}
}

func TestWhatAServerSaysOutranksItsVersion(t *testing.T) {
	known, newer := formatOf("redis 8.8.0"), formatOf("redis 8.8.0")
	newer.number++
	if known.loads(newer) || !newer.loads(known) {
		t.Error("two servers of one version are judged by it, and not by their formats")
	}
}

func TestTheFormatOfARunningServerIsThatOfItsDumps(t *testing.T) {
	c := testbed.NewCluster(t, testbed.Layout{Masters: 1})
	client, s := c.Observe()
	got, err := ReadAbilities(t.Context(), client.Conn(s.Entry), s.Entry)
	testbed.Must(t, err)
	c.Masters[0].Must("SET", "key", "value")
	want := formatIn(c.Masters[0].Must("DUMP", "key"))
	if byRelease := formatOfRelease(got.format.version); got.format.number != want || byRelease != want && byRelease != unknownFormat {
		t.Errorf("%s dumps format %d; rcm reads %d, and its table has %d", got.format.version, want, got.format.number, byRelease)
	}
}
