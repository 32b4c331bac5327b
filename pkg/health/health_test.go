package health_test

import (
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/pkg/health"
)

func TestAnErrorShowsTheMendOfACallersFinding(t *testing.T) {
	err := &health.UnhealthyError{Findings: []health.Finding{{Code: health.OpenSlots, Mend: "call the operator"}}}
	if !strings.HasSuffix(err.Error(), "mend: call the operator") {
		t.Errorf("got %q", err)
	}
}
