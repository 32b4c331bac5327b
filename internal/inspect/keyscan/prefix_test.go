package keyscan

import (
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/internal/server/keyname"
	"github.com/rcm-cli/rcm/internal/support/list"
)

func sampleOf(names []string) []sampled {
	return list.Map(names, func(name string) sampled { return sampled{name: name, bytes: 100, weight: 1} })
}

func TestIDsAreFoldedAway(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2)) //nolint:gosec // The names must be the same in each run.
	letters := func(alphabet string, length int) string {
		name := make([]byte, length)
		for i := range name {
			name[i] = alphabet[random.IntN(len(alphabet))]
		}
		return string(name)
	}
	hex := func(length int) string { return letters("0123456789abcdef", length) }
	// many fills in N (a number), W (a word), H (a hash) and U (a UUID).
	many := func(count int, forms ...string) (names []string) {
		for i := range count {
			uuid := strings.Join(list.Map([]int{8, 4, 4, 4, 12}, hex), "-")
			names = append(names, list.Map(forms, strings.NewReplacer("N", strconv.Itoa(i+1), "W", letters("ghijklmnopqrstuvwxyz", 6), "H", hex(32), "U", uuid).Replace)...)
		}
		return names
	}
	for _, test := range []struct {
		names []string
		want  string
	}{
		{many(5000, "session:N"), "session:*"},
		{many(1, "session:N"), "session:*"},
		{many(3, "session:H"), "session:*"},
		{many(10, "image:N:raw", "image:N:small"), "image:*"},
		{many(500, "cache:user:U", "cache:page:H"), "cache:page:* cache:user:*"},
		{many(500, "user:W:cart", "user:W:orders", "user:index:N"), "user:* user:index:*"},
		{many(500, "mail:W@example.com"), "mail:*"},
		{many(500, "v1:users:N", "v2:users:N", "s3/N"), "s3/* v1:users:* v2:users:*"},
		{many(500, "userN", "session_W", "app.cache.N", "job-U"), "app.cache.* job-* session_* user*"},
		{many(500, ":1:django.sessions.cacheW", ":1:views.cache_page.H"), ":*:django.sessions.* :*:views.cache_page.*"},
		{many(500, "_kombu.reply.U", "s3_object_N"), "_kombu.reply.* s3_object_*"},
		{many(500, "user:N.H", "userN_W"), "user* user:*"},
		{many(500, "kN"), "k*"},
		{many(500, "{N}:cart", "U:profile", "W:W:W"), "*:* *:cart *:profile"},
		{many(500, "{user:N}:cart"), "{user:*"},
		{many(5000, "H"), "*"},
		{append(many(100, "a*[?:N", `b\:N`), "settings", ""), `* a\*\[\?:* b\\:* settings`},
		{many(2000, "page:/W/W/W"), "page:/*"},
	} {
		rows := list.Map(usageOf(sampleOf(test.names)).Rows, func(r Row) string { return r.Pattern })
		if slices.Sort(rows); strings.Join(rows, " ") != test.want {
			t.Errorf("names such as %q: got %.300q, want %q", test.names[0], strings.Join(rows, " "), test.want)
		}
	}
}

func TestEachKeyIsInOneRowWhosePatternMatchesIt(t *testing.T) {
	parts := rapid.SampledFrom([]string{"user", "a", "7", "42", "deadbeef", ":", ":", "/", "_", "{", "}", "*", "[", `\`, "\xff", "é"})
	name := rapid.Map(rapid.SliceOfN(parts, 1, 6), func(parts []string) string { return strings.Join(parts, "") })
	rapid.Check(t, func(t *rapid.T) {
		names := rapid.SliceOfN(name, 1, 200).Draw(t, "names")
		rows := usageOf(sampleOf(names)).Rows
		if sum := Sum(rows); sum.Keys != float64(len(names)) || sum.Margin() != 0 {
			t.Fatalf("the rows add up to %+v", sum)
		}
		for i, row := range rows {
			matching := list.Filter(names, func(name string) bool { return keyname.Match(row.Pattern, name) })
			if row.Keys > float64(len(matching)) || slices.ContainsFunc(rows[:i], func(r Row) bool { return r.Pattern == row.Pattern }) {
				t.Fatalf("%+v is there twice, or has more keys than its pattern matches: %q", row, matching)
			}
		}
	})
}

func TestASampleStaysSmallAndWithinItsMargin(t *testing.T) {
	const keys = 10 * sampleKeys
	var s sample
	for range keys / pageKeys {
		kept, weight := s.thin(make([]Key, pageKeys))
		s.add(list.Map(kept, func(Key) sampled { return sampled{bytes: 1, weight: weight} }))
	}
	// Three margins are about six standard errors.
	if total := rowOf("", s.keys); len(s.keys) > sampleKeys || math.Abs(total.Bytes-keys) > 3*total.Margin() || total.Margin() > keys/50 {
		t.Errorf("%d keys give %+v", len(s.keys), total)
	}
}
