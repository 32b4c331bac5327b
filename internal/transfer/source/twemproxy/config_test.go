package twemproxy

import (
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

const sample = `alpha:
  listen: 127.0.0.1:22121
  hash: murmur
  hash_tag: "{}"
  distribution: modula
  auto_eject_hosts: true
  redis: true
  redis_auth: 0123
  redis_db: 2
  servers:
   - 10.0.0.1:6379:1
   - 10.0.0.2:6379:3 café
   - cache:11211:1
   - ::1:6379:1
   - /run/redis.sock:2
`

func TestParsePoolInEveryEncoding(t *testing.T) {
	want := Pool{
		Name: "alpha", Hash: "murmur", HashTag: "{}", Distribution: modula, Redis: true, AutoEject: true, Password: "0123", DB: 2,
		Servers: []Server{
			{cluster.Address{Host: "10.0.0.1", Port: 6379}, 1, "10.0.0.1:6379"},
			{cluster.Address{Host: "10.0.0.2", Port: 6379}, 3, "café"},
			{cluster.Address{Host: "cache", Port: 11211}, 1, "cache"},
			{cluster.Address{Host: "::1", Port: 6379}, 1, "::1:6379"},
			{cluster.Address{Host: "/run/redis.sock"}, 2, "/run/redis.sock:"},
		},
	}
	for name, enc := range map[string]encoding.Encoding{
		"UTF-8":             unicode.UTF8,
		"UTF-8 with BOM":    unicode.UTF8BOM,
		"UTF-16LE with BOM": unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE with BOM": unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
	} {
		for _, newline := range []string{"\n", "\r\n"} {
			file, err := enc.NewEncoder().Bytes([]byte(strings.ReplaceAll(sample, "\n", newline)))
			if err != nil {
				t.Fatal(err)
			}
			got, err := ParsePool(file, "")
			if diff := cmp.Diff(want, got); err != nil || diff != "" {
				t.Errorf("%s, %q: %v\n%s", name, newline, err, diff)
			}
		}
	}
}

func TestParsePoolNamesMistakes(t *testing.T) {
	edit := func(from, to string) string { return strings.Replace(sample, from, to, 1) }
	two := sample + edit("alpha", "beta")
	for _, c := range []struct{ file, pool, want string }{
		{"", "", "the file is empty"},
		{"words", "", "line 1: expected pool names"},
		{edit("murmur", "murmur3"), "", `line 3: unknown hash "murmur3"`},
		{edit("hash:", "hsah:"), "", `line 3: unknown setting "hsah"`},
		{edit("  hash:", "\thash:"), "", "line 3"},
		{edit("  redis_db", " redis_db"), "", "line 9: did not find expected key"},
		{edit("0123", "*secret"), "", "line 8: a value that starts with * needs quotes"},
		{edit(`"{}"`, "{}"), "", "line 4: hash_tag takes a single value"},
		{edit(`"{}"`, `"{"`), "", "line 4: hash_tag must be two characters"},
		{edit("modula", "modulo"), "", `line 5: unknown distribution "modulo"`},
		{edit("redis: true", "redis: yes"), "", "line 7: redis must be true or false"},
		{edit("redis_db: 2", "redis_db: -1"), "", "line 9: redis_db must be"},
		{edit("redis_db: 2", "hash: md5"), "", `line 9: "hash" is already set on line 3`},
		{edit("1:6379:1", "1:6379"), "", `line 11: server "10.0.0.1:6379" is not`},
		{edit("6379:3", "6379:0"), "", "line 12: server"},
		{edit("é", "\xe9"), "", "line 12 is not UTF-8"},
		{edit("é", "\x1b"), "", "line 12 has a control character"},
		{"a\x00:\x00\n\x00", "", "UTF-16 without a byte order mark"},
		{"\x00a\x00:\x00\n", "", "UTF-16 without a byte order mark"},
		{edit("11211:1", "11211:1 café"), "", `line 13: server "café" is already listed on line 12`},
		{"alpha:\n  redis: true\n", "", `line 1: pool "alpha" has no servers`},
		{edit("redis: true", "redis: false"), "", `no pool has "redis: true"`},
		{edit("redis: true", "redis: false"), "alpha", `line 1: pool "alpha" is a memcached pool`},
		{two, "", "several Redis pools (alpha, beta)"},
		{two, "gamma", `no pool is named "gamma"; the Redis pools are alpha, beta`},
	} {
		if _, err := ParsePool([]byte(c.file), c.pool); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
	}
	if pool, err := ParsePool([]byte(two), "beta"); err != nil || pool.Name != "beta" {
		t.Errorf("got pool %q, %v; want beta", pool.Name, err)
	}
}

func TestEveryAcceptedPoolPlacesEveryKey(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		file := []byte(strings.Replace(sample, "modula", rapid.SampledFrom([]string{"modula", "ketama"}).Draw(t, "distribution"), 1))
		file[rapid.IntRange(0, len(file)-1).Draw(t, "offset")] = rapid.Byte().Draw(t, "damage")
		pool, err := ParsePool(file, "")
		if err != nil {
			return
		}
		pool.Hash = rapid.SampledFrom(Hashes()).Draw(t, "hash")
		if i := pool.Ring(X86).Locate(rapid.SliceOf(rapid.Byte()).Draw(t, "key")); i < 0 || i >= len(pool.Servers) {
			t.Fatalf("placed on server %d of %d", i, len(pool.Servers))
		}
	})
}

func TestArchMattersOnlyAboveASCII(t *testing.T) {
	hash := hashes()["fnv1a_32"]
	if key := []byte("cafe"); hash(key, X86) != hash(key, ARM) {
		t.Error("an ASCII key hashes differently")
	}
	if key := []byte("café"); hash(key, X86) == hash(key, ARM) {
		t.Error("a non-ASCII key hashes alike")
	}
}

func TestParsePoolBoundsItsWork(t *testing.T) {
	const pool = "alpha:\n  redis: true\n  servers:\n"
	for _, c := range []struct{ file, want string }{
		{"a: b: c\n" + strings.Repeat("\n", MaxFileSize-8), "line 1: mapping values are not allowed"},
		{"a: b\nc: \"" + strings.Repeat("never closed\n", 20_000), "line 2 or later: found unexpected end"},
		{pool + strings.Repeat("   - a:1:1\n", maxServers+1), "line 3: the pool has more than 4096 servers"},
		{pool + "   - a:1:1 " + strings.Repeat("n", maxName+1), "line 4: the server's name is longer"},
		{pool + "   - a:1:2147483647\n   - b:1:2147483647\n   - c:1:3\n", "line 6: the weights add up"},
	} {
		if _, err := ParsePool([]byte(c.file), ""); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
	}
}
