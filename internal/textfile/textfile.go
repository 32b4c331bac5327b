// Package textfile reads text files in UTF-8 or UTF-16, with or without a byte order mark.
package textfile

import (
	"bytes"
	"os"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Read returns a file's text, as [Decode] does.
func Read(path string) ([]byte, error) {
	raw, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	return Decode(raw)
}

// Decode drops a byte order mark, and turns UTF-16 into UTF-8. Other bytes stay
// as they are.
func Decode(raw []byte) ([]byte, error) {
	// Without a mark, UTF-16 shows as a zero in its first character.
	fallback := transform.Transformer(transform.Nop)
	switch bytes.IndexByte(raw, 0) {
	case 0:
		fallback = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder()
	case 1:
		fallback = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
	}
	text, _, err := transform.Bytes(unicode.BOMOverride(fallback), raw)
	return text, err
}
