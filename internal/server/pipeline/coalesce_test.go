package pipeline

import (
	"fmt"
	"slices"
	"sync"
	"testing"

	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestCoalescedCallersGetTheirOwnReplies(t *testing.T) {
	server, client := testbed.Start(t, testbed.Spec{Standalone: true}), cluster.NewClient(cluster.Options{})
	defer client.Close()
	run := Coalesce(client.Dial(server.Address).Pipeline)
	var callers sync.WaitGroup
	for caller := range 32 {
		callers.Go(func() {
			for call := range 50 {
				want := []string{fmt.Sprint(caller, call), fmt.Sprint(call, caller, "again")}[:1+call%2]
				if got := list.Map(run(t.Context(), ForKeys("ECHO", want)...), cluster.Reply.Text); !slices.Equal(got, want) {
					t.Errorf("got %q, want %q", got, want)
				}
			}
		})
	}
	callers.Wait()
}
