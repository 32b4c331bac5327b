package twemproxy

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode"

	"go.yaml.in/yaml/v3"

	"github.com/rcm-cli/rcm/internal/textfile"
)

// parseYAML leaves aliases unexpanded, so the tree is no larger than the file.
func parseYAML(file []byte) (*yaml.Node, error) {
	text, err := textfile.Decode(file)
	if err != nil {
		return nil, fmt.Errorf("decode the file: %w", err)
	}
	// The YAML parser rejects these too, but does not say where they are.
	if i := bytes.IndexFunc(text, isUnreadable); i >= 0 {
		return nil, fmt.Errorf("line %d: a character is not text; save the file as UTF-8", lineAfter(text[:i]))
	}
	var doc yaml.Node
	unread := bytes.NewReader(text)
	switch err := yaml.NewDecoder(unread).Decode(&doc); {
	case errors.Is(err, io.EOF):
		return nil, errors.New("the file is empty")
	case err != nil:
		return nil, syntaxError(text[:len(text)-unread.Len()], err)
	}
	return doc.Content[0], nil
}

// syntaxError reports the line after the longest prefix that parses, because the parser itself
// names the line where the enclosing construct starts. The search is quadratic, so it has a
// budget of bytes, beyond which the parser's line must do.
func syntaxError(read []byte, err error) error {
	where, problem := cutLast(err.Error(), ": ")
	if strings.HasPrefix(problem, "unknown anchor") { // its name may be a password
		problem = "a value that starts with * needs quotes"
	}
	for budget := MaxFileSize; budget > len(read); budget -= len(read) {
		read = read[:bytes.LastIndexByte(bytes.TrimSuffix(read, []byte("\n")), '\n')+1]
		if yaml.Unmarshal(read, new(yaml.Node)) == nil {
			return fmt.Errorf("line %d: %s", lineAfter(read), problem)
		}
	}
	if line, ok := strings.CutPrefix(where, "yaml: "); ok {
		return fmt.Errorf("%s or later: %s", line, problem)
	}
	return errors.New(problem)
}

func lineAfter(text []byte) int { return 1 + bytes.Count(text, []byte("\n")) }

func isUnreadable(r rune) bool {
	return r == unicode.ReplacementChar || unicode.IsControl(r) && !strings.ContainsRune("\t\r\n", r)
}
