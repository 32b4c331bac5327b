package follow

import (
	"cmp"
	"context"
	"math"

	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/transfer"
)

// compareClosed finishes a cutover that was killed after it had closed the source. It writes
// no key, since it cannot tell that from one after which the clients have moved on.
func (f *follower) compareClosed(ctx context.Context) error {
	mirror, err := f.Copy.Mirror(ctx, f.tally)
	if err != nil {
		return err
	}
	closed, risks, err := f.prepareFence(ctx, mirror.From)
	if err = cmp.Or(err, f.Copy.Consent.Require(risks...)); err != nil {
		return err
	}
	if f.report.Reopen = f.spell(closed.ReopenCommands()...).Commands(); closed.TakesScripts {
		f.observer.Warn("on this version, the cutover has also taken scripts from every ACL user; to reopen the source, " +
			"also run the ACL commands that it printed, or 'ACL SETUSER NAME +eval +evalsha' for each user that had them")
	}
	for _, scan := range []transfer.Scan{mirror.ScanSource, mirror.ScanSurplus} {
		equal, found, err := mirror.FirstDifference(ctx, scan, math.MaxInt64, func(transfer.Difference) bool { return true })
		if f.tally.AddVerified(equal); err != nil {
			return err
		}
		if found != nil {
			f.report.Unequal = "key " + phrase.Key(found.Key) + " differs"
			return advice.Errorf("an earlier cutover has closed the source, and the cluster is no longer equal to it; nothing was changed. %s", f.startOverAdvice(closed))
		}
	}
	replicas, err := mirror.Replicas(ctx)
	if err == nil {
		err = replicas.CatchUp(ctx)
	}
	if err == nil {
		err = f.admitGaps()
	}
	if err == nil && f.Cutover { // the kill may have left a replica open
		err = closed.Close(ctx)
	}
	if err == nil {
		f.report.CutOver, f.report.Unequal = true, ""
	}
	return err
}
