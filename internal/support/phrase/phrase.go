// Package phrase formats counts and lists the same way in every message.
package phrase

import (
	"fmt"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"

	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Count returns "1 slot" or "4,096 slots".
func Count[N int | int64](n N, noun string) string {
	return humanize.Comma(int64(n)) + " " + english.PluralWord(int(n), noun, "")
}

// Bytes returns "1.5 MiB".
func Bytes(n int64) string { return humanize.IBytes(uint64(max(n, 0))) }

// Duration returns "40 ms" or "1.5 s".
func Duration(d time.Duration) string {
	if d < time.Second {
		return fmt.Sprintf("%d ms", d.Milliseconds())
	}
	return fmt.Sprintf("%.1f s", d.Seconds())
}

// Slots returns "slot 5" or "100 slots (0-98,500)", shortened if it is long.
func Slots(slots cluster.SlotSet) string {
	if slots.Len() == 1 {
		return "slot " + slots.String()
	}
	return fmt.Sprintf("%s (%s)", Count(slots.Len(), "slot"), Ranges(slots))
}

// Ranges returns "0-98,500", or the first ranges and a count of the others.
func Ranges(slots cluster.SlotSet) string {
	const shown = 2
	ranges := slots.Ranges()
	if len(ranges) <= shown+1 {
		return slots.String()
	}
	return fmt.Sprintf("%s,+%d more", cluster.SlotsIn(ranges[:shown]...), len(ranges)-shown)
}

// List returns "a, b and c", and counts the items after the first few.
func List[Item any](items []Item) string {
	const shown = 3
	words := list.Map(items[:min(len(items), shown+1)], func(item Item) string { return fmt.Sprint(item) })
	if len(items) > len(words) {
		words[shown] = fmt.Sprintf("%d more", len(items)-shown)
	}
	return english.WordSeries(words, "and")
}

// Escape spells out what a terminal would not print as itself: control characters, newlines
// included, and invalid UTF-8. It uses only the escapes that redis-cli reads.
func Escape(text string) string {
	var escaped strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		switch named := strings.IndexRune("\n\r\t", r); {
		case unicode.IsPrint(r) && (r != utf8.RuneError || size > 1):
			escaped.WriteRune(r)
		case named >= 0:
			escaped.WriteString(`\` + "nrt"[named:named+1])
		default:
			escaped.WriteString(Hex(text[:size], ""))
		}
		text = text[size:]
	}
	return escaped.String()
}

// Hex writes as \xHH every byte that is special, or is not printable ASCII.
func Hex(text, special string) string {
	var escaped []byte
	for _, b := range []byte(text) {
		if b < ' ' || b > '~' || strings.IndexByte(special, b) >= 0 {
			escaped = fmt.Appendf(escaped, `\x%02x`, b)
		} else {
			escaped = append(escaped, b)
		}
	}
	return string(escaped)
}

var quotes = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

// Quote writes any bytes as a word that redis-cli reads back.
func Quote(text string) string { return `"` + Escape(quotes.Replace(text)) + `"` }

// Key quotes a key's name, and shortens a long one.
func Key(name string) string {
	const shown = 80
	if len(name) > shown {
		return fmt.Sprintf("%s... (%d bytes)", Quote(name[:shown]), len(name))
	}
	return Quote(name)
}
