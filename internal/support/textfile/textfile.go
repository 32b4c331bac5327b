// Package textfile reads text files. A file is UTF-8, unless a byte order mark says that it is UTF-16.
package textfile

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
)

// Read returns a file's text: [ReadRaw], then [Decode].
func Read(ctx context.Context, path string, limit int64) ([]byte, error) {
	raw, err := ReadRaw(ctx, path, limit)
	if err != nil {
		return nil, err
	}
	text, err := Decode(raw)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return text, nil
}

// ReadRaw returns the bytes of a file, pipe or device, and refuses more than limit of them.
func ReadRaw(ctx context.Context, path string, limit int64) ([]byte, error) {
	// Nothing can interrupt the opening of a pipe.
	return poll.Read(ctx, func() ([]byte, error) { return readAtMost(path, limit) })
}

func readAtMost(path string, limit int64) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	raw, err := io.ReadAll(io.LimitReader(file, limit+1))
	if int64(len(raw)) > limit {
		return nil, fmt.Errorf("%s is larger than %s, the limit for this kind of file", path, phrase.Bytes(limit))
	}
	return raw, err
}

// Decode is [ApplyMark] for bytes that must then be UTF-8 text. Its error names a line and quotes
// nothing. The bytes are returned with the error too, so that a caller can hide them if they are secret.
func Decode(raw []byte) ([]byte, error) {
	text, err := ApplyMark(raw)
	if err != nil {
		return raw, err
	}
	if before, _, found := bytes.Cut(text, []byte{0}); found {
		return text, fmt.Errorf("line %d has a NUL byte, as binary data and UTF-16 without a byte order mark do; save it as UTF-8 text", lineAfter(before))
	}
	number := 0
	for line := range bytes.Lines(text) {
		number++
		if !utf8.Valid(line) {
			return text, fmt.Errorf("line %d is not UTF-8, but perhaps Windows-1252 or another code page; save it as UTF-8 text", number)
		}
	}
	return text, nil
}

// ApplyMark drops any byte order mark, and converts to UTF-8 if it is that of UTF-16.
func ApplyMark(raw []byte) ([]byte, error) {
	text, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), raw)
	return text, err
}
