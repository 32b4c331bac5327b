package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func hasCommand(s *testbed.Server, command string) bool {
	return s.Must("COMMAND", "INFO", command) != "[<nil>]"
}

// play runs commands whose words are separated by spaces.
func play(s *testbed.Server, commands ...string) {
	for _, command := range commands {
		s.Must(wordsOf(command)...)
	}
}

func wordsOf(command string) (words []any) {
	for word := range strings.SplitSeq(command, " ") {
		words = append(words, word)
	}
	return words
}

func (c receiver) holder(key string) *testbed.Server { return c.Owner(cluster.KeySlot(key)) }

// answersLike expects the holder of a key to answer as the source does.
func (c receiver) answersLike(t *testing.T, from *testbed.Server, key string, commands ...string) {
	t.Helper()
	for _, command := range commands {
		if got, want := c.holder(key).Must(wordsOf(command)...), from.Must(wordsOf(command)...); got != want {
			t.Errorf("%s: got %s, want %s", command, got, want)
		}
	}
}

// importNaming expects a first run, a second one and a verified one to name the same losses,
// each given as "key: a part of its reason".
func (c receiver) importNaming(t *testing.T, from *testbed.Server, want ...string) {
	t.Helper()
	slices.Sort(want)
	for _, flags := range [][]string{nil, nil, {"--verify"}} {
		r := c.importing(t, append(flags, "--from", from.Addr())...).run()
		if slices.ContainsFunc(want, func(loss string) bool { return !strings.Contains(loss, "idle") }) {
			r.refuses("state-left-out", "--allow-partial")
		} else {
			r.ok()
		}
		var got []string
		for _, loss := range decode[ignored, struct {
			Losses []struct{ Key, Reason string }
		}](r).Result.Losses {
			text := loss.Key + ": " + loss.Reason
			for _, wanted := range want {
				if key, part, _ := strings.Cut(wanted, ": "); key == loss.Key && strings.Contains(loss.Reason, part) {
					text = wanted
				}
			}
			got = append(got, text)
		}
		slices.Sort(got)
		if diff := cmp.Diff(want, got); diff != "" {
			t.Fatalf("the losses differ (-want +got):\n%s\n%s", diff, r)
		}
	}
}

// findsEachChange expects each command, run on a fresh copy of the key, to cause a conflict.
func (c receiver) findsEachChange(t *testing.T, from *testbed.Server, key string, changes ...string) {
	t.Helper()
	for _, change := range changes {
		c.importing(t, "--from", from.Addr(), "--match", key, "--replace", "--allow-partial").run().ok()
		play(c.holder(key), change)
		if r := c.importing(t, "--from", from.Addr(), "--match", key).run(); !strings.Contains(r.String(), "another value") {
			t.Errorf("%s went unnoticed: %s", change, r)
		}
	}
}

// loadTrimmedStream leaves 10 of 100 entries. Its group has 5 to read, and trimmed ones pending.
func loadTrimmedStream(s *testbed.Server) {
	for i := 1; i <= 100; i++ {
		s.Must("XADD", "trimmed", fmt.Sprint(i, "-0"), "n", i)
	}
	play(s, "XGROUP CREATE trimmed g 0", "XREADGROUP GROUP g ada COUNT 95 STREAMS trimmed >", "XTRIM trimmed MAXLEN 10")
}

func streamCounters(t *testing.T, s *testbed.Server, key string) string {
	t.Helper()
	info, err := s.XInfoStream(t.Context(), key).Result()
	testbed.Must(t, err)
	return fmt.Sprint(info.Length, info.EntriesAdded, info.LastGeneratedID, " ", info.MaxDeletedEntryID, " ", info.RecordedFirstEntryID)
}

func (c receiver) rebuildStreamCounters(t *testing.T) {
	from := standalone(t)
	loadTrimmedStream(from)
	c.importNaming(t, from, "trimmed: idle and inactive times")
	c.answersLike(t, from, "trimmed", "XINFO GROUPS trimmed", "XPENDING trimmed g", "XRANGE trimmed - +")
	if got, want := streamCounters(t, c.holder("trimmed"), "trimmed"), streamCounters(t, from, "trimmed"); got != want {
		t.Errorf("the counters are %s, want %s", got, want)
	}
	if testbed.Version(t).AtLeast(7, 0) {
		c.findsEachChange(t, from, "trimmed",
			"XGROUP SETID trimmed g 95-0 ENTRIESREAD 10", "XSETID trimmed 100-0 ENTRIESADDED 101", "XSETID trimmed 100-0 MAXDELETEDID 1-0")
	}
}

// loadNewStreamState adds what the server has of idempotence and released entries.
func loadNewStreamState(s *testbed.Server) {
	if hasCommand(s, "XCFGSET") {
		play(s, "XADD once 1-0 n 1", "XCFGSET once IDMP-DURATION 900 IDMP-MAXSIZE 7", "XADD once IDMP producer first * n 2")
	}
	if hasCommand(s, "XNACK") {
		play(s, "XADD released 1-0 n 1", "XADD released 2-0 n 2", "XADD released 3-0 n 3", "XGROUP CREATE released g 0",
			"XREADGROUP GROUP g ada STREAMS released >", "XACK released g 3-0",
			"XNACK released g FATAL IDS 1 2-0", "XNACK released g FAIL IDS 1 1-0", "XDEL released 2-0")
	}
}

func (c receiver) rebuildNewStreamState(t *testing.T) {
	testbed.Needs(t, "XNACK", hasCommand(c.Masters[0], "XNACK"))
	from := standalone(t)
	loadNewStreamState(from)
	c.importNaming(t, from, "once: XADD IDMP", "released: idle and inactive times", "released: the order")
	c.answersLike(t, from, "released", "XPENDING released g - + 9", "XINFO GROUPS released")
	if info := c.holder("once").Must("XINFO", "STREAM", "once"); !strings.Contains(info, "idmp-duration 900 idmp-maxsize 7") {
		t.Errorf("the settings are lost: %s", info)
	}
	c.findsEachChange(t, from, "once", "XCFGSET once IDMP-MAXSIZE 8")
	c.findsEachChange(t, from, "released", "XCLAIM released g ada 0 1-0 JUSTID")

	from.Must("SET", "whole", 1)
	c.importing(t, "--from", from.Addr(), "--move", "--replace").run().refuses("state-left-out", "--allow-partial")
	wantCount(t, "keys left", from.Exists(t.Context(), "once", "released", "whole").Val(), 2)
}

func (c receiver) rebuildArrays(t *testing.T) {
	testbed.Needs(t, "arrays", hasCommand(c.Masters[0], "ARSCAN"))
	const last = "18446744073709551614"
	from := standalone(t)
	for i := range 100 {
		from.Must("ARRING", "ring", 70, testbed.Value(i, i))
	}
	play(from, "ARMSET sparse 0 1.50 7 -0 4096 007 9223372036854775809 1e3 "+last+" end", "ARSEEK sparse 18446744073709551615")
	c.importNaming(t, from)
	for _, key := range []string{"ring", "sparse"} {
		c.answersLike(t, from, key, "ARSCAN "+key+" 0 "+last, "ARINFO "+key)
	}
	c.findsEachChange(t, from, "ring", "ARSET ring 69 other", "ARSEEK ring 0")
}

func (c receiver) rebuildNumbers(t *testing.T) {
	from := standalone(t, "zset-max-ziplist-entries 0")
	c.configure(t, "zset-max-ziplist-entries", "0")
	play(from, "ZADD scores -0 zero 5e-324 least 9007199254740993 odd", "PFADD visitors a b")
	c.importNaming(t, from)
	c.answersLike(t, from, "scores", "ZRANGE scores 0 -1 WITHSCORES")
	c.holder("visitors").Must("PFCOUNT", "visitors") // which caches the count in the value
	c.importNaming(t, from)
	c.findsEachChange(t, from, "visitors", "PFADD visitors c")
}

// restoreStreamState makes every comparison go by content, as it does for large values.
func (c receiver) restoreStreamState(t *testing.T) {
	from := standalone(t, "rdbcompression no")
	loadTrimmedStream(from)
	loadNewStreamState(from)
	for _, key := range from.Keys(t.Context(), "*").Val() {
		from.Must("XADD", key, "*", "compressible", strings.Repeat("x", 1000))
	}
	c.importNaming(t, from)
	play(from, "XREADGROUP GROUP g ada STREAMS trimmed 100-0") // a poll that finds nothing
	c.importNaming(t, from)
}

func (c receiver) compareVectorSets(t *testing.T) {
	testbed.Needs(t, "vector sets", hasCommand(c.Masters[0], "VADD"))
	from := standalone(t)
	for i, name := range append(strings.Fields(strings.Repeat("item ", 40)), "") {
		name = strings.Repeat(name, i+1)
		from.Must("VADD", "q8", "VALUES", 3, i, 0.1, -7, name, "SETATTR", fmt.Sprintf(`{"n":%d}`, i))
		from.Must("VADD", "bin", "VALUES", 3, i, 0.1, -7, name, "BIN")
		from.Must("VADD", "reduced", "REDUCE", 2, "VALUES", 3, i, 0.1, -7, name, "NOQUANT")
	}
	c.importNaming(t, from)
	c.findsEachChange(t, from, "q8", "VSETATTR q8 item {}", "VADD q8 VALUES 3 0 0.2 -14 item", "VREM q8 itemitem")

	from.Must("ACL", "SETUSER", "default", "-vrange") // as on the first servers with vector sets
	c.findsEachChange(t, from, "q8", "VSETATTR q8 item {}")
	c.holder("q8").Must("DEL", "q8")
	c.importNaming(t, from)

	from.Must("ACL", "SETUSER", "default", "-vrandmember") // which leaves only the dump, as for other modules
	c.importNaming(t, from)
	play(c.holder("q8"), "VREM q8 item")
	c.importing(t, "--from", from.Addr()).run().exits(1).says("q8", "cannot be compared").omits("another value")
	wantCount(t, "keys, with any drafts", c.Keys(), 3)

	from.Must("ACL", "SETUSER", "default", "+@all")
	c.importing(t, "--from", from.Addr(), "--move", "--verify", "--replace").run().ok()
	wantCount(t, "keys left", from.DBSize(t.Context()).Val(), 0)
}

func TestImportNewStateIntoAnOlderVersion(t *testing.T) {
	t.Parallel()
	older, from := testbed.OlderBinary(t), standalone(t)
	testbed.Needs(t, "XNACK", hasCommand(from, "XNACK"))
	c := receiver{testbed.NewCluster(t, testbed.Layout{Spec: testbed.Spec{Binary: older}, Masters: 1})}
	if hasCommand(c.Masters[0], "XNACK") {
		t.Skip("the other server is not older")
	}
	loadNewStreamState(from)
	want := []string{"once: XADD IDMP", "released: idle and inactive times", "released: the release of pending entries"}
	if !hasCommand(c.Masters[0], "XCFGSET") {
		want = append(want, "once: IDMP settings")
	}
	if !versionOf(c.Masters[0]).AtLeast(7, 0) {
		want = append(want, "once: stream counters", "released: stream counters")
	}
	c.importNaming(t, from, want...)
	const year = 365 * 24 * 3600 * 1000
	if claimed := c.Masters[0].Must("XCLAIM", "released", "g", "bob", int64(year), "1-0", "JUSTID"); claimed != "[1-0]" {
		t.Errorf("a released entry is not free to claim: %s", claimed)
	}

	play(from, "ARSET array 0 x")
	c.importing(t, "--from", from.Addr(), "--match", "array").run().exits(1).says("lacks a command", "type array")
}
