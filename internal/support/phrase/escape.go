package phrase

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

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
			for _, b := range []byte(text[:size]) {
				fmt.Fprintf(&escaped, `\x%02x`, b)
			}
		}
		text = text[size:]
	}
	return escaped.String()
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
