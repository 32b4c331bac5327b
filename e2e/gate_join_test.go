package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/testbed"
)

func TestANodeGetsTheApplicationsUsersBeforeItsSlots(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Spec: quickToServe, Masters: 1, Empty: 1, Spare: 2})
	source, empty, replica, stranger := c.Masters[0], c.Empty[0], c.Spare[0], c.Spare[1]
	file := filepath.Join(t.TempDir(), "users.acl")
	testbed.Must(t, os.WriteFile(file, nil, 0o600))
	filed := testbed.Start(t, testbed.Spec{Config: append([]string{"aclfile " + file}, quickToServe.Config...)})
	source.Must("ACL", "SETUSER", "app", "on", ">secret", "~app:*", "+@all", "-flushall")
	if testbed.Version(t).AtLeast(7, 0) {
		source.Must("ACL", "SETUSER", "app", "(%R~shared:* +get)")
	}

	rcm(t, "add-node", filed.Addr(), c.Addr(), "--rebalance").ok().says("Copy 1 ACL user to it: app", "ACL SAVE").omits("no aclfile")
	filed.Restart()
	expectEqual(t, filed.Must("ACL", "GETUSER", "app"), source.Must("ACL", "GETUSER", "app"))
	testbed.Settle(t, source, empty, filed)
	rcm(t, "--cluster", "add-node", replica.Addr(), c.Addr(), "--cluster-slave", "--cluster-master-id", string(empty.ID)).ok()
	rcm(t, "reshard", c.Addr(), "--from", source.Addr(), "--to", empty.Addr(), "--slots", "1", "--yes").ok().says("no aclfile")
	expectLogin(t, "app", "secret", true, filed, empty, replica)

	stranger.Must("ACL", "SETUSER", "app", "on", ">other", "~*", "+@all")
	refusesRisk(t, "users-differ", "--allow-downtime", "add-node", stranger.Addr(), c.Addr(), "--rebalance")
	expectBlank(t, stranger)
}

func TestFixGivesSlotsOnlyToMastersThatCanServeTheirClients(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Spec: patient(), Masters: 1, Empty: 2})
	owner, lacking, differing := c.Masters[0], c.Empty[0], c.Empty[1]
	owner.Must("ACL", "SETUSER", "app", "on", ">secret", "~*", "+@all")
	differing.Must("ACL", "SETUSER", "app", "on", ">other", "~*", "+@all")
	hasFunctions := testbed.Version(t).AtLeast(7, 0)
	if hasFunctions {
		owner.Must("FUNCTION", "LOAD", "#!lua name=lib\nredis.register_function('one', function() return 1 end)")
	}
	resume := silenceGossip(t, c)
	for _, server := range c.Members() {
		testbed.Must(t, server.ClusterDelSlotsRange(t.Context(), 0, 999).Err())
	}
	resume()

	rcm(t, "fix", c.Addr()).ok().says("first give it the ACL users that it lacks (app)")
	expectSlots(t, c, lacking, "0-999")
	expectLogin(t, "app", "secret", true, lacking)
	if hasFunctions {
		expectEqual(t, lacking.Must("FCALL", "one", 1, testbed.KeyIn(1, "a")), "1")
	}
}

func TestFixAsksBeforeAMasterThatClientsCannotUseServesItsKeys(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Spec: patient(), Masters: 2})
	other, holder := c.Masters[0], c.Masters[1]
	c.Load(100, 10)
	other.Must("ACL", "SETUSER", "app", "on", ">secret", "~*", "+@all")
	holder.Must("ACL", "SETUSER", "app", "on", ">other", "~*", "+@all")
	testbed.Must(t, holder.ClusterDelSlotsRange(t.Context(), 8192, 16383).Err())

	refusesRisk(t, "users-differ", "--allow-downtime", "fix", c.Addr())
	fix(t, c.Addr(), "--allow-downtime")
	expectSlots(t, c, holder, "8192-16383")
	expectEqual(t, c.Keys(), 100)
}

func TestANodeThatClientsCouldNotBeSentToIsARisk(t *testing.T) {
	t.Parallel()
	testbed.Needs(t, "host names", testbed.Version(t).AtLeast(7, 0))
	c := testbed.NewCluster(t, testbed.Layout{Spec: quickToServe, Masters: 1, Empty: 1, Spare: 1})
	c.Masters[0].Must("CONFIG", "SET", "cluster-preferred-endpoint-type", "hostname", "cluster-announce-hostname", "localhost")
	node := c.Spare[0]

	refusesRisk(t, "no-hostname", "--allow-downtime", "add-node", node.Addr(), c.Addr(), "--rebalance").says("cluster-announce-hostname")
	refusesRisk(t, "no-hostname", "--allow-downtime", "add-node", node.Addr(), c.Addr(), "--replica")
	refusesRisk(t, "no-hostname", "--allow-downtime", "rebalance", c.Addr(), "--use-empty-masters")
	expectBlank(t, node)
	node.Must("CONFIG", "SET", "cluster-announce-hostname", "localhost")
	rcm(t, "add-node", node.Addr(), c.Addr(), "--replica").ok()
}

func TestNoNodeReplicatesAMasterWhoseDataItCannotLoad(t *testing.T) {
	t.Parallel()
	newer := testbed.StartSeveral(t, 2, quickToServe)
	older := testbed.Start(t, testbed.Spec{Binary: testbed.OlderBinary(t)})
	testbed.Needs(t, "a dump format that the older server cannot load", !compat.ReleaseLoads(versionOf(older), testbed.Version(t)))
	c := testbed.Form(t, newer[:1], nil, nil)

	rcm(t, "add-node", older.Addr(), c.Addr(), "--replica").exits(1).says("dump format", "full syncs")
	rcm(t, "create", newer[1].Addr(), older.Addr(), "--replicas", "1", "--yes").exits(1).says("dump format")
	expectBlank(t, older, newer[1])
	expectEqual(t, newer[0].Field("sync_full"), "0")
}

func TestAnyReplicaBeatsNone(t *testing.T) {
	t.Parallel()
	c, spare := formOn(t, "23", "4"), testbed.Start(t, testbed.Spec{Host: "127.0.0.3"})
	rcm(t, "add-node", spare.Addr(), c.Addr(), "--replica").ok()
	expectReplicaOf(t, spare, c.Masters[1])
}

func TestCreatePointsToFixAfterANodeCameBackEmpty(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Replicas: 1})
	c.Load(100, 10)
	want, returned, all := c.Contents(), c.Replicas[1], testbed.Addrs(c.Members()...)
	returned.Kill()
	returned.DeleteData()
	returned.DeleteNodesConf()
	returned.StartOn(returned.Address.Host)

	rcm(t, append([]string{"create", "--replicas", "1", "--yes"}, all...)...).exits(1).says("rcm fix " + strings.Join(all, ",")).omits("FLUSHALL")
	rcm(t, "fix", strings.Join(all, ","), "--forget-dead").ok()
	expectReplicaOf(t, returned, c.Masters[1])
	rcm(t, append([]string{"create", "--replicas", "1", "--yes"}, all...)...).ok()
	want.Expect(t, c.Contents())
}
