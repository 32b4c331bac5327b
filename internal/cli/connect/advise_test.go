package connect

import (
	"testing"

	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestAdviceReachesTheClusterAsTheRunHas(t *testing.T) {
	file := fileWith(t, "version: 1\nprofiles:\n  prod: {address: 'a:1', user: ops, askpass: true, tls: true, address-map: {x: y}}\n")
	secret := fileWith(t, "secret\n")
	a, b := cluster.Address{Host: "a", Port: 1}, cluster.Address{Host: "b", Port: 2}
	for _, c := range []struct {
		line    string
		command advice.Command
		want    string
	}{
		{"a:1", advice.Run("check", b), "rcm check b:2"},
		{"@prod", advice.Run("check", b), "rcm check b:2,@prod"},
		{"@prod", advice.Command{Name: "fix", Cluster: "a:1,b:2", Args: []string{"--replace"}}, "rcm fix a:1,b:2,@prod --replace"},
		{"@prod", advice.Run("del-node", a, "b:2"), "rcm del-node @prod b:2"},
		{"@prod", advice.AddNode("b:2", a, "--replica"), "rcm add-node b:2 @prod --replica"},
		{"@prod", advice.Command{Name: "add-node", Newcomer: "a:1", Args: []string{"MEMBER"}}, "rcm add-node a:1 MEMBER --user ops --askpass --tls --address-map x=y"},
		{"@prod", advice.Run("create", a, "OTHER..."), "rcm create a:1 OTHER... --user ops --askpass --tls --address-map x=y"},
		{"@prod --tls=false --user me --address-map v=w", advice.Run("fix", a), "rcm fix @prod --user me --tls=false --address-map v=w,x=y"},
		{"a:1 --password-file " + secret + " -t 9 -6", advice.Run("fix", a), "rcm fix a:1 --password-file " + secret + " --connect-timeout 9s -6"},
		{"rediss://me:secret@a:1 --sni db --insecure", advice.Run("fix", a), "rcm fix a:1 --user me --askpass --tls --sni db --insecure"},
		{"a:1 -a secret", advice.Run("fix", a), "rcm fix a:1 --askpass"},
		{"a:1 --password-command echo${IFS}secret", advice.Run("fix", a), "rcm fix a:1 --askpass"},
	} {
		f, _, _, err := parse(t, c.line, "RCM_PROFILES="+file)
		if got := f.Complete(&f.Login, c.command).String(); err != nil || got != c.want {
			t.Errorf("%s: got %q, %v; want %q", c.line, got, err, c.want)
		}
	}
}
