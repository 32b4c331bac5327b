package follow

import (
	"fmt"

	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// placeOf is a server's address. A source's only server has none, so that its successor is compared with it.
func placeOf(servers []layout.Server, i int) cluster.Address {
	if len(servers) == 1 {
		return cluster.Address{}
	}
	return servers[i].Address()
}

// remember keeps the latest INFO of a server of the source. After a flush, that is nil.
func (f *follower) remember(servers []layout.Server, i int, info cluster.Info) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.lastSeen[placeOf(servers, i)] = info
}

// refuseEmptied fails if a server of the source has lost its data other than by a client's
// commands. Following it would delete what may be the only copy.
func (f *follower) refuseEmptied(servers []layout.Server) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	for i, s := range servers {
		last := f.lastSeen[placeOf(servers, i)]
		same := func(field string) bool { return s.Info[field] != "" && s.Info[field] == last[field] }
		sameData := same("run_id") && (s.Info["master_host"] == "" || same("master_replid"))
		if now, before := layout.Keys(s.Info), layout.Keys(last); !sameData && 2*now < before {
			return finalError{fmt.Errorf("%s has %s, down from %s, as after a restart without its data; so the cluster may have the only copy of the others. "+
				"rcm leaves them there, and another import with --follow would delete them", s.Address(), phrase.Count(now, "key"), phrase.Count(before, "key"))}
		}
	}
	return nil
}
