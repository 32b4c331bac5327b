// Package textfile reads text files. A file is UTF-8, unless a byte order mark says that it is UTF-16.
package textfile

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode"

	"go.yaml.in/yaml/v3"
	utf "golang.org/x/text/encoding/unicode"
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
	nul := []byte{0}
	if before, _, found := bytes.Cut(text, nul); found {
		return text, fmt.Errorf("line %d has a NUL byte, as binary data and UTF-16 without a byte order mark do; save it as UTF-8 text", lineAfter(before))
	}
	if before, _, found := bytes.Cut(bytes.ToValidUTF8(text, nul), nul); found {
		return text, fmt.Errorf("line %d is not UTF-8, but perhaps Windows-1252 or another code page; save it as UTF-8 text", lineAfter(before))
	}
	return text, nil
}

// ApplyMark drops any byte order mark, and converts to UTF-8 if it is that of UTF-16.
func ApplyMark(raw []byte) ([]byte, error) {
	text, _, err := transform.Bytes(utf.BOMOverride(transform.Nop), raw)
	return text, err
}

// ErrEmpty means that a YAML file has nothing but comments.
var ErrEmpty = errors.New("the file is empty")

const syntaxSearchBudget = 1 << 20

// ParseYAML returns the first document of a file, or an error that names a line and quotes no
// value. It leaves aliases unexpanded, so the tree is no larger than the file.
func ParseYAML(file []byte) (*yaml.Node, error) {
	text, err := Decode(file)
	if err != nil {
		return nil, err
	}
	// The YAML parser rejects these too, but does not say where they are.
	if i := bytes.IndexFunc(text, isUnreadable); i >= 0 {
		return nil, fmt.Errorf("line %d has a control character or a damaged one, which YAML does not allow; type the line again", lineAfter(text[:i]))
	}
	var doc yaml.Node
	unread := bytes.NewReader(text)
	switch err := yaml.NewDecoder(unread).Decode(&doc); {
	case errors.Is(err, io.EOF):
		return nil, ErrEmpty
	case err != nil:
		return nil, syntaxError(text[:len(text)-unread.Len()], err)
	}
	return doc.Content[0], nil
}

// syntaxError finds the line with the mistake, by dropping lines from the end until the rest parses.
// The parser itself names only the line where the enclosing block starts. The search is quadratic,
// so it has a budget of bytes. When that is used up, the error has the parser's line.
func syntaxError(read []byte, err error) error {
	parts := strings.Split(err.Error(), ": ")
	where, problem := strings.Join(parts[:len(parts)-1], ": "), parts[len(parts)-1]
	if strings.HasPrefix(problem, "unknown anchor") { // its name may be a password
		problem = "a value that starts with * needs quotes"
	}
	for budget := syntaxSearchBudget; budget > len(read); budget -= len(read) {
		start := bytes.LastIndexByte(bytes.TrimSuffix(read, []byte("\n")), '\n') + 1
		before, line := read[:start], read[start:]
		if yaml.Unmarshal(before, new(yaml.Node)) == nil {
			return fmt.Errorf("line %d: %s%s", lineAfter(before), problem, invisibleCause(read, line))
		}
		read = before
	}
	if line, ok := strings.CutPrefix(where, "yaml: "); ok {
		return fmt.Errorf("%s or later: %s", line, problem)
	}
	return errors.New(problem)
}

// invisibleCause looks before the last line too: after a key, a non-breaking space makes the next line fail.
func invisibleCause(text, lastLine []byte) string {
	if bytes.HasPrefix(bytes.TrimLeft(lastLine, " "), []byte("\t")) {
		return "; indent with spaces, not tabs"
	}
	if i := bytes.LastIndex(text, []byte("\u00a0")); i >= 0 {
		return fmt.Sprintf("; line %d has a non-breaking space", lineAfter(text[:i]))
	}
	return ""
}

func lineAfter(text []byte) int { return 1 + bytes.Count(text, []byte("\n")) }

func isUnreadable(r rune) bool {
	return r == unicode.ReplacementChar || unicode.IsControl(r) && !strings.ContainsRune("\t\r\n", r)
}
