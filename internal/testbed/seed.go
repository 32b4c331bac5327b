package testbed

import (
	"flag"
	"testing"
)

// RunSeeded is the TestMain of a package with property tests. It makes them try
// the same cases each time, unless -rapid.seed names others.
func RunSeeded(m *testing.M) {
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
	m.Run()
}
