package transfer

import (
	"context"

	"github.com/rcm-cli/rcm/internal/transfer/content"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// compareContent returns nil if the target's key equals the source's, and
// otherwise errMissing, errDifferent or the reason why it cannot tell.
func (w *worker) compareContent(ctx context.Context, it *item, kind string) error {
	to := content.Server{Version: w.target.version, Run: func(ctx context.Context, commands ...cluster.Command) cluster.Replies {
		return w.target.run(ctx, w.db.To, it.key, commands...)
	}}
	replies := to.Run(ctx, cluster.Command{"TYPE", it.key}, cluster.Command{"PTTL", it.key})
	switch {
	case replies.Err() != nil:
		return replies.Err()
	case replies[1].Int() == noSuchKey:
		return errMissing
	case replies[0].Text() != kind || !sameExpiry(it.ttl, replies[1].Int()):
		return errDifferent
	}
	want, err := content.Identify(ctx, w.from, it.key, kind)
	if err != nil {
		return markIfChanged(err)
	}
	got, err := content.Identify(ctx, to, it.key, kind)
	if err != nil || got == want {
		return markIfChanged(err)
	}
	if _, err := w.readMetadata(ctx, it); err != nil { // a key that has just expired reads as empty
		return err
	}
	return errDifferent
}
