package ui

import (
	"encoding/json"
	"strconv"
	"strings"
	"unicode/utf8"
)

// Binary is a key or a value, which need not be text. JSON cannot hold invalid
// UTF-8, so there it becomes {"base64": "..."}.
type Binary string

// MarshalJSON implements [json.Marshaler].
func (b Binary) MarshalJSON() ([]byte, error) {
	if utf8.ValidString(string(b)) {
		return json.Marshal(string(b))
	}
	return json.Marshal(map[string][]byte{"base64": []byte(b)})
}

// word returns it as it is if it reads as one word, and otherwise in quotes.
func (b Binary) word() string {
	text := string(b)
	if quoted := strconv.Quote(text); text == "" || strings.Contains(text, " ") || len(quoted) != len(text)+2 {
		return quoted
	}
	return text
}
