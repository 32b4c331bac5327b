package keyname_test

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/internal/server/keyname"
	"github.com/rcm-cli/rcm/internal/testbed"
)

func TestMatchAgreesWithScan(t *testing.T) {
	server := testbed.Start(t, testbed.Spec{Standalone: true})
	const alphabet = `abc*?[]^-\`
	names := []string{""}
	for i := 0; len(names[i]) < 3; i++ {
		for _, c := range alphabet {
			names = append(names, names[i]+string(c))
		}
	}
	pipeline := server.Pipeline()
	for _, name := range names {
		pipeline.Set(t.Context(), name, 1, 0)
	}
	_, err := pipeline.Exec(t.Context())
	testbed.Must(t, err)

	rapid.Check(t, func(t *rapid.T) {
		for _, pattern := range rapid.SliceOfN(rapid.StringOfN(rapid.RuneFrom([]rune(alphabet)), 1, 8, -1), 10, 10).Draw(t, "patterns") {
			want, cursor, err := server.Scan(t.Context(), 0, pattern, 100_000).Result()
			if err != nil || cursor != 0 {
				t.Fatal(cursor, err)
			}
			got := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !keyname.Match(pattern, name) })
			slices.Sort(got)
			if slices.Sort(want); !slices.Equal(got, want) {
				t.Fatalf("%q matches %.200q, want %.200q", pattern, got, want)
			}
		}
	})
}
