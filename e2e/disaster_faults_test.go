package e2e

import (
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// blows are what a disaster is made of. Those that stop a server leave it to
// [disaster.startStopped], so that several can strike while it is down.
var blows = []func(*disaster){
	(*disaster).kill, (*disaster).emptyData, (*disaster).replace, (*disaster).deleteNodesConf, (*disaster).restoreOldData,
	(*disaster).changeAddresses, (*disaster).changeAddresses, (*disaster).swapAddresses,
	(*disaster).forget, (*disaster).repoint, (*disaster).stopMove,
}

func (d *disaster) shuffled(servers []*testbed.Server) []*testbed.Server {
	d.random.Shuffle(len(servers), func(i, j int) { servers[i], servers[j] = servers[j], servers[i] })
	return servers
}

// victims returns one server that is not dead or, at the given odds, all of them. Most
// blows fall on the first shard, where they add up.
func (d *disaster) victims(percentForAll int) []*testbed.Server {
	alive := d.shuffled(slices.DeleteFunc(d.Members(), func(s *testbed.Server) bool { return d.dead[s] }))
	if d.random.IntN(100) < percentForAll {
		return alive
	}
	i := slices.IndexFunc(alive, func(s *testbed.Server) bool {
		return s == d.Masters[0] || slices.Index(d.Replicas, s)%len(d.Masters) == 0
	})
	if i < 0 || d.random.IntN(4) == 0 {
		i = 0
	}
	return alive[i : i+1]
}

func (d *disaster) halt(what string, servers []*testbed.Server, damage func(*testbed.Server)) {
	d.tell("%s: %v", what, servers)
	d.stop(servers...)
	for _, server := range servers {
		if _, stopped := d.stopped[server]; !stopped {
			d.stopped[server] = server.Address.Host
		}
		damage(server)
	}
}

func (d *disaster) startStopped() {
	for _, server := range d.Members() {
		if host, stopped := d.stopped[server]; stopped && !d.dead[server] {
			d.tell("start %s on %s", server, host)
			server.StartOn(host)
			delete(d.stopped, server)
		}
	}
}

func (d *disaster) kill() {
	if len(d.dead) < len(d.Members())-1 {
		d.halt("kill", d.victims(0), func(s *testbed.Server) { d.dead[s] = true })
	}
}

func (d *disaster) emptyData() {
	d.halt("empty the data", d.victims(0), func(s *testbed.Server) { s.DeleteData(); d.damaged[s] = true })
}

func (d *disaster) replace() {
	d.halt("replace with an empty server", d.victims(0), func(s *testbed.Server) { s.DeleteData(); s.DeleteNodesConf(); d.damaged[s] = true })
}

func (d *disaster) deleteNodesConf() {
	d.halt("delete nodes.conf", d.victims(20), func(s *testbed.Server) { s.DeleteNodesConf(); d.damaged[s] = true })
}

func (d *disaster) restoreOldData() {
	d.halt("restore old data", d.victims(0), func(s *testbed.Server) { d.restore[s](); d.damaged[s] = true })
}

func (d *disaster) changeAddresses() {
	servers := d.victims(75)
	d.allMoved = d.allMoved || len(servers) > 1
	d.halt("change the address", servers, func(s *testbed.Server) { d.stopped[s] = d.newHost() })
}

func (d *disaster) swapAddresses() {
	servers := d.victims(100)
	servers = servers[:min(2+d.random.IntN(len(servers)), len(servers))]
	d.halt("swap addresses", servers, func(*testbed.Server) {})
	for i := range len(servers) - 1 {
		d.stopped[servers[i]], d.stopped[servers[i+1]] = d.stopped[servers[i+1]], d.stopped[servers[i]]
	}
}

// try sends a command that a server in a broken cluster may refuse.
func (d *disaster) try(server *testbed.Server, command ...any) bool {
	return server.Do(d.t.Context(), command...).Err() == nil
}

// keepWriting is an application that sends newer values to whichever master takes them.
func (d *disaster) keepWriting() {
	d.generation++
	for _, server := range d.running() {
		for i := d.generation; i < podKeys; i += 30 {
			if key := fmt.Sprint("key:", i); d.try(server, "SET", key, markValue(key, d.generation)) && d.survivors != nil {
				d.survivors[key] = d.generation
			}
		}
	}
}

func (d *disaster) forget() {
	d.startStopped()
	victim, others := d.shuffled(d.Members())[0], d.shuffled(d.running())
	for _, server := range d.Members() {
		if d.dead[server] && d.random.IntN(2) == 0 {
			victim = server
		}
	}
	if d.random.IntN(4) == 0 {
		others = others[:1]
	}
	d.tell("forget %s on %v", victim, others)
	for _, server := range others {
		d.try(server, "CLUSTER", "FORGET", string(victim.ID))
	}
}

func (d *disaster) repoint() {
	d.startStopped()
	for _, replica := range d.shuffled(d.running()) {
		for _, master := range d.shuffled(d.Members()) {
			if own := replica.View().Own(); own.IsReplica() && own.MasterID != master.ID && d.try(replica, "CLUSTER", "REPLICATE", string(master.ID)) {
				d.tell("repoint %s to %s", replica, master)
				return
			}
		}
	}
}

// stopMove leaves some slots open with none of their keys moved, and others with all.
func (d *disaster) stopMove() {
	d.startStopped()
	owners := d.shuffled(d.Owners())
	if len(owners) < 2 {
		return
	}
	source, target := owners[0], owners[1]
	var opened []cluster.Slot
	for i, owned := 0, source.Slots(); i < podKeys && len(opened) < 12; i++ {
		key := fmt.Sprint("key:", i)
		if slot := cluster.KeySlot(key); owned.Has(slot) &&
			d.try(target, "CLUSTER", "SETSLOT", int(slot), "IMPORTING", string(source.ID)) && d.try(source, "CLUSTER", "SETSLOT", int(slot), "MIGRATING", string(target.ID)) {
			if opened = append(opened, slot); len(opened)%3 > 0 {
				d.try(source, "MIGRATE", target.Address.Host, target.Address.Port, key, 0, 5000)
			}
		}
	}
	d.tell("stop a move of %d slots from %s to %s", len(opened), source, target)
}
