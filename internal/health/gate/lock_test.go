package gate

import (
	"testing"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestOnlyAServerWithoutPubSubIsARisk(t *testing.T) {
	for err, want := range map[error]int{
		nil:               0,
		cluster.ErrLocked: 0,
		cluster.Refusal("NOPERM No permissions to access a channel"): 0,
		cluster.Refusal("LOADING"):                                   0,
		cluster.Refusal("ERR unknown command 'PUBSUB'"):              1,
	} {
		if got := RunUnlocked(err); len(got) != want {
			t.Errorf("%v: got %v", err, got)
		}
	}
}
