package follow

import (
	"context"
	"fmt"

	"github.com/rcm-cli/rcm/internal/server/feed"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/transfer/follow/fence"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// settings are the values to put back, by server.
type settings map[cluster.Address]setting

type setting struct {
	server cluster.Conn
	undo   cluster.Command
}

// turnOnNotifications does so if the choice needs it, and the plan has said that it would.
func (f *follower) turnOnNotifications(ctx context.Context, server cluster.Conn, choice feed.Choice) error {
	switch {
	case choice.Wanted == "":
		return nil
	case len(f.Configured) == 0:
		return finalError{fmt.Errorf("%s can be followed only with keyspace notifications, which are off; run this again to have them turned on", server.Address())}
	case f.settings == nil:
		f.settings = settings{}
	}
	s := setting{server, cluster.Command{"CONFIG", "SET", feed.Setting, choice.Present}}
	f.settings[server.Address()] = s
	f.observer.Advise(advice.Textf("Turning on keyspace notifications. If rcm is killed, this puts them back: %s", f.spellUndo(s)))
	return server.Do(ctx, "CONFIG", "SET", feed.Setting, choice.Wanted).Err
}

func (f *follower) restoreSettings(ctx context.Context) {
	for _, s := range f.settings {
		err := s.server.Do(ctx, s.undo...).Err
		if err != nil && !cluster.Refused(err) { // the pooled connection may have broken
			err = s.server.Do(ctx, s.undo...).Err
		}
		if err != nil {
			f.observer.AdviseUrgently(advice.Textf("keyspace notifications may still be on (%v); this puts them back: %s", err, f.spellUndo(s)))
		}
	}
}

func (f *follower) spellUndo(s setting) advice.Text {
	return f.spell(fence.Command{Server: s.server.Address(), Words: s.undo})
}
