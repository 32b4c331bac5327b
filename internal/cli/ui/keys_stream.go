package ui

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"syscall"

	"github.com/rcm-cli/rcm/internal/inspect/keyscan"
)

// ErrReaderGone means that the program that read stdout has ended, as head does.
var ErrReaderGone = errors.New("stdout was closed")

// KeyStream is a result that is printed while it grows, and so takes no memory. With --json,
// it begins the document, and [Console.Finish] ends it.
type KeyStream struct {
	// OneDatabase says that the user chose a database, so that lines need not name it.
	OneDatabase bool

	console *Console
	count   int64
	err     error
}

// StreamKeys begins the result. Call [KeyStream.End] whatever happens.
func (c *Console) StreamKeys() *KeyStream { return &KeyStream{console: c} }

// Count returns the number of keys so far.
func (s *KeyStream) Count() int64 { return s.count }

// Add prints keys. Even with none, it fails if nobody reads them any more.
func (s *KeyStream) Add(keys []keyscan.Key) error {
	var text bytes.Buffer
	for _, key := range keys {
		switch c := s.console; {
		case c.JSON:
			encoded, err := json.Marshal(foundKeyOf(key))
			if err != nil {
				return err
			}
			text.WriteString(s.beforeItem())
			text.Write(encoded)
		case !c.Quiet:
			text.WriteString(s.line(key))
		}
		s.count++
	}
	return s.write(text.Bytes())
}

const documentStart = "{\n  \"result\": {\n    \"keys\": ["

func (s *KeyStream) beforeItem() string {
	if s.count == 0 {
		return documentStart + "\n      "
	}
	return ",\n      "
}

// line has a tab only after a database, and begins with a quote only if the name is quoted.
func (s *KeyStream) line(key keyscan.Key) string {
	name := Binary(key.Name).word()
	if s.console.stdout.width == 0 && readsAsItself(key.Name) {
		name = key.Name
	}
	if key.Database != 0 && !s.OneDatabase {
		return "db" + strconv.Itoa(key.Database) + "\t" + name + "\n"
	}
	return name + "\n"
}

// readsAsItself reports whether a script that reads lines gets a name back exactly.
func readsAsItself(name string) bool {
	return name != "" && name[0] != '"' && name == strings.TrimSpace(name) && !strings.ContainsAny(name, "\n\t") && name == Escape(name)
}

func (s *KeyStream) write(text []byte) error {
	out := s.console.stdout.Writer
	switch {
	case s.err != nil:
	case len(text) > 0:
		if _, err := out.Write(text); errors.Is(err, syscall.EPIPE) {
			s.err = ErrReaderGone
		} else if err != nil {
			s.err = fmt.Errorf("cannot write the result: %w", err)
		}
	case readerGone(out):
		s.err = ErrReaderGone
	}
	return s.err
}

// End closes the result. finished says that the scan ran to its end.
func (s *KeyStream) End(gaps keyscan.Gaps, finished bool) {
	c := s.console
	switch {
	case !c.JSON:
	case s.err != nil:
		c.redirect(io.Discard)
	case s.count > 0:
		coverage, _ := json.MarshalIndent(coverageOf(gaps, finished), "  ", "  ") // strings and booleans always encode
		c.paint("\n    ]," + string(coverage[1:]) + ",")
		c.redirect(&openDocument{c.stdout.Writer})
	case finished:
		c.Result(Keys{Keys: []FoundKey{}, Coverage: coverageOf(gaps, finished)})
	}
}

func (c *Console) redirect(stdout io.Writer) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stdout.Writer = stdout
}

// openDocument takes a JSON object, and writes it as the rest of one that has been begun.
type openDocument struct{ io.Writer }

func (d *openDocument) Write(object []byte) (int, error) {
	n, err := d.Writer.Write(object[1:])
	return n + 1, err
}
