package follow

import (
	"context"
	"sync"
)

// Clients that write strays do so all the time, so a part of the names finds them.
const maxChangedStrays = 10_000

// strays are the keys for which a server has reported a change, and which a proxy would look for
// on another server.
type strays struct {
	mu      sync.Mutex
	changed map[int][]string // by server
	// counting is held while the names are looked up, so that a final check waits for that.
	counting sync.Mutex
}

func (s *strays) add(server int, key string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.changed == nil {
		s.changed = map[int][]string{}
	}
	if len(s.changed[server]) < maxChangedStrays {
		s.changed[server] = append(s.changed[server], key)
	}
}

// checkStrays counts the strays that were written, as opposed to those that have expired.
func (r *round) checkStrays(ctx context.Context) error {
	s := &r.strays
	s.counting.Lock()
	defer s.counting.Unlock()
	s.mu.Lock()
	changed := s.changed
	s.changed = nil
	s.mu.Unlock()
	for server, keys := range changed {
		if err := r.mirror.CountChangedStrays(ctx, server, keys); err != nil {
			return err
		}
	}
	return nil
}
