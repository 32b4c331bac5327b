package classic

import (
	"errors"
	"io"
	"os"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/cli/connect"
	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/ops"
)

func TestOnlyRedisCLIsQuestionsAreAskedAndAsItReadsThem(t *testing.T) {
	for _, c := range []struct {
		plan  console.View
		input string
		want  error
	}{
		{view.RemovePlan{}, "no\n", nil},
		{&view.MovePlan{}, "yes please\n", nil},
		{&view.MovePlan{}, "no\n", console.ErrDeclined},
		{&view.MovePlan{}, "", console.ErrNoAnswer},
	} {
		var out strings.Builder
		s := Apply(&Line{}, console.New(strings.NewReader(c.input), &out, io.Discard, os.Getenv), &connect.Flags{}, &ops.Options{})
		s.console.Notef("note")
		s.console.Warnf("add --use-empty-masters")
		err := s.confirm(t.Context(), c.plan)
		if !errors.Is(err, c.want) || errors.Is(err, console.ErrNoAnswer) && !strings.Contains(err.Error(), "--cluster-yes") {
			t.Errorf("%+v: got %v", c, err)
		}
		if !strings.HasPrefix(out.String(), ">>> note\n*** add --cluster-use-empty-masters\n") {
			t.Errorf("stdout has %q", &out)
		}
	}
}
