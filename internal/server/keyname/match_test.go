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

func TestAScanChoosesWhatThePatternsDo(t *testing.T) {
	patterns := rapid.SliceOfN(rapid.StringMatching(`[ab*?]{1,3}`), 0, 3)
	rapid.Check(t, func(t *rapid.T) {
		p, name := keyname.Patterns{Match: patterns.Draw(t, "match"), Exclude: patterns.Draw(t, "exclude")}, rapid.StringMatching(`[ab]{0,3}`).Draw(t, "name")
		want := len(p.Match) == 0
		for _, pattern := range p.Match {
			want = want || keyname.Match(pattern, name)
		}
		for _, pattern := range p.Exclude {
			want = want && !keyname.Match(pattern, name)
		}
		options, unwanted := p.ForScan()
		if scanned := (options == nil || keyname.Match(options[1], name)) && !unwanted(name); scanned != want || p.Choose(name) != want {
			t.Fatalf("want %v", want)
		}
	})
}
