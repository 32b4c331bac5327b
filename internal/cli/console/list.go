package console

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"syscall"
)

// ErrReaderGone means that the program that read stdout has ended, as head does.
var ErrReaderGone = errors.New("stdout was closed")

// Item is an element of a [List].
type Item interface {
	// Line is its text, which it must escape itself. A terminal may get another form than a script.
	Line(terminal bool) string
}

// List is a result that is printed while it grows, and so takes no memory. With --json, it
// begins the document, and [Console.Finish] ends it.
type List struct {
	Count int64 // of the items so far

	console *Console
	field   string
	err     error
}

// List begins a result that has its items in a JSON field. Call [List.End] whatever happens.
func (c *Console) List(field string) *List { return &List{console: c, field: field} }

// Add prints items. Even with none, it fails if nobody reads them any more.
func (l *List) Add(items []Item) error {
	var text bytes.Buffer
	for _, item := range items {
		switch c := l.console; {
		case c.JSON:
			encoded, err := json.Marshal(item)
			if err != nil {
				return err
			}
			text.WriteString(l.beforeItem())
			text.Write(encoded)
		case !c.Quiet:
			text.WriteString(item.Line(c.stdout.width > 0) + "\n")
		}
		l.Count++
	}
	return l.write(text.Bytes())
}

func (l *List) beforeItem() string {
	if l.Count == 0 {
		return fmt.Sprintf("{\n  \"result\": {\n    %q: [\n      ", l.field)
	}
	return ",\n      "
}

func (l *List) write(text []byte) error {
	out := l.console.stdout.Writer
	switch {
	case l.err != nil:
	case len(text) > 0:
		if _, err := out.Write(text); errors.Is(err, syscall.EPIPE) {
			l.err = ErrReaderGone
		} else if err != nil {
			l.err = fmt.Errorf("cannot write the result: %w", err)
		}
	case readerGone(out):
		l.err = ErrReaderGone
	}
	return l.err
}

// End closes the result. The JSON fields of rest follow the items, if there were any.
func (l *List) End(rest View) {
	c := l.console
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case !c.JSON:
	case l.err != nil:
		c.stdout.Writer = io.Discard
	case l.Count > 0:
		fields, _ := json.MarshalIndent(rest, "  ", "  ") // every view has a JSON form
		c.write(c.stdout, []byte("\n    ],"+string(fields[1:])+","))
		c.stdout.Writer = &openDocument{c.stdout.Writer}
	}
}

// openDocument takes a JSON object, and writes it as the rest of one that has been begun.
type openDocument struct{ io.Writer }

func (d *openDocument) Write(object []byte) (int, error) {
	n, err := d.Writer.Write(object[1:])
	return n + 1, err
}
