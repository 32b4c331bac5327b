package target

import (
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

func TestMain(m *testing.M) { testbed.RunSeeded(m) }
