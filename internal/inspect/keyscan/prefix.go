package keyscan

import (
	"cmp"
	"iter"
	"math"
	"regexp"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/support/list"
)

// Usage is the memory of keys, by prefix. Each key is in one row.
type Usage struct {
	Rows     []Row // biggest first
	Total    Row
	Measured int
}

// Row is an estimate for some keys. It is exact if its variance is 0.
type Row struct {
	// Pattern matches the row's keys, as it may those of a row with a longer pattern.
	Pattern                string
	Keys, Bytes, Permanent float64
	variance               float64 // of Bytes
}

// Margin is how far Bytes can be off, 19 times in 20. It knows nothing of a rare, huge key that the sample lacks.
func (r Row) Margin() float64 { return 1.96 * math.Sqrt(r.variance) }

// Sum adds up rows.
func Sum(rows []Row) (sum Row) {
	for _, r := range rows {
		sum = sum.plus(r)
	}
	return sum
}

func (r Row) plus(o Row) Row {
	return Row{r.Pattern, r.Keys + o.Keys, r.Bytes + o.Bytes, r.Permanent + o.Permanent, r.variance + o.variance}
}

func rowOf(pattern string, keys []sampled) Row {
	row := Row{Pattern: pattern}
	for _, key := range keys {
		w, bytes := key.weight, float64(key.bytes)
		row = row.plus(Row{"", w, w * bytes, w * float64(list.OneIf(key.permanent)), w * (w - 1) * bytes * bytes})
	}
	return row
}

// usageOf uses up the keys.
func usageOf(keys []sampled) Usage {
	u := Usage{Total: rowOf("", keys), Measured: len(keys)}
	u.fold("", keys)
	slices.SortFunc(u.Rows, func(a, b Row) int { return cmp.Or(cmp.Compare(b.Bytes, a.Bytes), cmp.Compare(a.Pattern, b.Pattern)) })
	return u
}

const (
	separators = ":/|"
	// If more than fewWords different words follow a prefix, they are IDs too, such as the names of users.
	// The exception is a word with manyKeys in the sample, or with heavy times the memory of the average word.
	fewWords, manyKeys, heavy = 20, 50, 10
	// Below this share of all keys and of all memory, a prefix is not told apart from the shorter one.
	minorShare = 0.01
)

var (
	// An ID is a number, a hash or a UUID. At the end of a name, a digit is enough.
	idSegment = regexp.MustCompile(`^\{?([\d.-]+|[[:xdigit:]-]{8,})\}?[` + separators + `]?$|\d[^` + separators + `]*$`)
	// A stem is the word before an ID that follows no separator, as in user42 and session_x7f.
	stem    = regexp.MustCompile(`^[{_]?(\pL\pL?\d[-_.#=]|\pL+[-_.#=]?)`)
	hexWord = regexp.MustCompile(`^\{?[[:xdigit:]]+-?$`)

	escapeGlob = strings.NewReplacer(`\`, `\\`, "*", `\*`, "?", `\?`, "[", `\[`).Replace
)

func hasWord(pattern string) bool { return strings.Trim(pattern, separators+"*") != "" }

func firstSegment(name string) string {
	if i := strings.IndexAny(name, separators); i >= 0 {
		return name[:i+1]
	}
	return name
}

// fold makes the rows for keys that begin with what a pattern matches, and whose names have been cut to the
// rest. A word of the rest joins the pattern, and an ID ends it.
func (u *Usage) fold(pattern string, keys []sampled) {
	bytes, words := rowOf("", keys).Bytes, countWords(keys)
	keys = u.branch(pattern, keys, firstSegment, func(word string, alike []sampled) bool {
		isHeavy := rowOf("", alike).Bytes >= max(heavy*bytes/float64(words), minorShare*u.Total.Bytes)
		return word != "" && (words <= fewWords || len(alike) >= manyKeys || isHeavy) && !idSegment.MatchString(word)
	})
	left := len(keys)
	keys = u.branch(pattern, keys, stem.FindString, func(word string, alike []sampled) bool {
		return word != "" && len(alike) > 1 && (2*len(alike) > left || len(alike) >= 5 && len(word) >= 3 && !hexWord.MatchString(word))
	})
	if !hasWord(pattern) && !strings.Contains(pattern, "*") { // as in {42}:cart, only what follows the ID says what a key is
		keys = u.skipID(pattern, keys)
	}
	if len(keys) == 0 {
		return
	}
	if slices.ContainsFunc(keys, func(key sampled) bool { return key.name != "" || key.cut }) || pattern == "" {
		pattern += "*"
	}
	u.Rows = append(u.Rows, rowOf(pattern, keys))
}

// branch groups keys by the word that their names begin with, folds each group that is worth a
// pattern of its own, and returns the other keys.
func (u *Usage) branch(pattern string, keys []sampled, wordOf func(name string) string, isWord func(string, []sampled) bool) []sampled {
	others := keys[:0]
	for word, alike := range groups(keys, wordOf) {
		row := rowOf("", alike)
		if minor := row.Keys < minorShare*u.Total.Keys && row.Bytes < minorShare*u.Total.Bytes; hasWord(pattern) && minor || !isWord(word, alike) {
			others = append(others, alike...)
			continue
		}
		u.fold(pattern+escapeGlob(word), cutNames(alike, wordOf))
	}
	return others
}

// skipID folds the keys whose names go on after their first segment, and returns the others.
func (u *Usage) skipID(pattern string, keys []sampled) (others []sampled) {
	separatorOf := func(name string) string {
		if i := strings.IndexAny(name, separators); i >= 0 {
			return name[i : i+1]
		}
		return ""
	}
	for separator, alike := range groups(keys, separatorOf) {
		if separator == "" {
			others = alike
		} else {
			u.fold(pattern+"*"+separator, cutNames(alike, firstSegment))
		}
	}
	return others
}

func cutNames(keys []sampled, wordOf func(name string) string) []sampled {
	for i, key := range keys {
		keys[i].name = key.name[len(wordOf(key.name)):]
	}
	return keys
}

func countWords(keys []sampled) (count int) {
	for range groups(keys, firstSegment) {
		count++
	}
	return count
}

// groups sorts keys in place, and yields those with the same word together.
func groups(keys []sampled, wordOf func(name string) string) iter.Seq2[string, []sampled] {
	for i, key := range keys {
		keys[i].word = wordOf(key.name)
	}
	slices.SortFunc(keys, func(a, b sampled) int { return cmp.Compare(a.word, b.word) })
	return func(yield func(string, []sampled) bool) {
		for rest := keys; len(rest) > 0; {
			n := 1
			for n < len(rest) && rest[n].word == rest[0].word {
				n++
			}
			if !yield(rest[0].word, rest[:n]) {
				return
			}
			rest = rest[n:]
		}
	}
}
