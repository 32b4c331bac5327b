package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode"

	"go.yaml.in/yaml/v3"
)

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

// invisibleCause looks at the last line of a text, and also at those before it: after a key,
// a non-breaking space makes the next line fail.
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
