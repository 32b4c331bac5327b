package transfer

import (
	"context"
	"errors"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/content"
	"github.com/rcm-cli/rcm/internal/server/rdb"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const errIncomparable = content.UnfitError("it cannot be compared with the target's key: rcm can read it only as a dump, and got no two dumps that match")

// compareContent returns nil if the target's key equals the source's, and otherwise errMissing,
// errDifferent or the reason why it cannot tell. State that a copy by type leaves out is no
// difference, and is named as a loss.
func (w *worker) compareContent(ctx context.Context, it *item, kind string) error {
	from := w.from
	from.MaxReply = w.maxReply()
	to := content.Server{Version: w.target.version, MaxReply: from.MaxReply, Run: func(ctx context.Context, commands ...cluster.Command) cluster.Replies {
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
	equal, losses, err := content.Compare(ctx, from, to, it.key, kind)
	verdict := errDifferent
	if errors.Is(err, content.ErrOpaque) {
		equal, err = w.sameDumps(ctx, it, to)
		verdict = errIncomparable // a module may dump equal values differently
	}
	if err != nil {
		return markIfChanged(err)
	}
	if equal {
		w.nameLosses(it, losses)
		return nil
	}
	if _, err := w.readMetadata(ctx, it); err != nil { // a key that has just expired reads as empty
		return err
	}
	if w.mirroring {
		if it.volatile, err = content.SameCore(ctx, from, to, it.key, kind); err != nil {
			return markIfChanged(err)
		}
	}
	return verdict
}

// sameDumps reports whether the target's dump is the source's, either as it is or as the target
// dumps it again after restoring it.
func (w *worker) sameDumps(ctx context.Context, it *item, to content.Server) (bool, error) {
	dump := cluster.Command{"DUMP", it.key}
	dumps := cluster.Replies{w.from.Run(ctx, dump)[0], to.Run(ctx, dump)[0]}
	if err := dumps.Err(); err != nil {
		return false, unlessRefusedDump(err)
	}
	original, held := dumps[0].Text(), dumps[1].Text()
	if same := sameBody(original, held); same || int64(len(original)) > w.target.maxArgument {
		return same, nil
	}
	d := w.newDraft(it)
	defer d.discard(ctx)
	if err := d.extend(ctx, []cluster.Command{{"RESTORE", d.name, "0", original}}, 1, max(len(original), int(it.usage))); err != nil {
		return false, unlessRefusedDump(err)
	}
	again := d.run(ctx, cluster.Command{"DUMP", d.name})[0]
	return sameBody(again.Text(), held), again.Err
}

// sameBody compares two dumps without their footers, which differ between server versions.
func sameBody(a, b string) bool {
	end := len(a) - rdb.FooterSize
	return end > 0 && len(a) == len(b) && a[:end] == b[:end]
}

// unlessRefusedDump returns nil if err only means that a server does not make or take a dump.
func unlessRefusedDump(err error) error {
	if cluster.Unavailable(err) || compat.Is(err, compat.DumpTooNew, compat.DumpUnreadable) {
		return nil
	}
	return err
}
