package follow

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"

	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/internal/transfer"
	"github.com/rcm-cli/rcm/internal/transfer/fence"
)

var (
	errTooManyKeys = errors.New("too many keys to compare")
	errFound       = errors.New("found a difference")
)

// firstDifference compares the keys of a scan, up to a number, and repairs nothing.
func firstDifference(ctx context.Context, mirror *transfer.Mirror, scan transfer.Scan, most int64, counts func(transfer.Difference) bool) (equal int64, found *transfer.Difference, err error) {
	copier, seen := mirror.NewCopier(ctx), int64(0)
	defer copier.Close()
	var mu sync.Mutex
	err = scan(ctx, func(_ context.Context, keys []string) error {
		mu.Lock()
		defer mu.Unlock()
		if seen += int64(len(keys)); seen > most {
			return errTooManyKeys
		}
		n, differences, err := copier.Compare(ctx, keys)
		equal += n
		if i := slices.IndexFunc(differences, counts); i >= 0 {
			found = &differences[i]
			return errFound
		}
		return err
	})
	if found != nil {
		err = nil
	}
	return equal, found, err
}

// compareClosed finishes a cutover that was killed after it had closed the source. It writes
// nothing, since it cannot tell that from one after which the clients have moved on.
func (f *follower) compareClosed(ctx context.Context) error {
	mirror, err := f.Copy.Mirror(ctx, f.tally)
	if err != nil {
		return err
	}
	closed, err := fence.Prepare(ctx, mirror.From.Servers, f.timeout())
	if err != nil {
		return err
	}
	if f.report.Reopen = f.spell(closed.ReopenCommands()); closed.TakesScripts {
		f.observer.Warn("on this version, the cutover has also taken scripts from every ACL user; to reopen the source, " +
			"also run the ACL commands that it printed, or 'ACL SETUSER NAME +eval +evalsha' for each user that had them")
	}
	for _, scan := range []transfer.Scan{mirror.ScanSource, mirror.ScanSurplus} {
		equal, found, err := firstDifference(ctx, mirror, scan, math.MaxInt64, func(transfer.Difference) bool { return true })
		if f.tally.AddVerified(equal); err != nil {
			return err
		}
		if found != nil {
			f.report.Unequal = "key " + phrase.Key(found.Key) + " differs"
			return fmt.Errorf("an earlier cutover has closed the source, and the cluster is no longer equal to it; nothing was changed. %s", f.startOverAdvice(closed))
		}
	}
	replicas, err := mirror.Replicas(ctx)
	if err == nil {
		err = replicas.CatchUp(ctx)
	}
	if err == nil {
		f.report.CutOver, f.report.Unequal = true, ""
	}
	return err
}
