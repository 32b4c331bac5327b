package gate

import (
	"fmt"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// NoLock is the risk of changing a cluster on which nobody can take the lock.
const NoLock risk.Code = "no-lock"

// RunUnlocked judges a failure to lock. Only a server without Pub/Sub is a risk that can be accepted:
// where an ACL denies the lock, another user may be holding it.
func RunUnlocked(locking error) []risk.Risk {
	if !cluster.Unavailable(locking) || compat.Is(locking, compat.Denied) {
		return nil
	}
	return []risk.Risk{{
		Code: NoLock, Flag: risk.Unlocked,
		Message: fmt.Sprintf("%v, so another rcm could change the cluster at the same time", locking),
		Remedy:  "enable PUBSUB and SUBSCRIBE on every node",
	}}
}
