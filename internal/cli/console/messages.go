package console

import (
	"slices"

	"github.com/rcm-cli/rcm/internal/support/advice"
)

// messages is the stream for everything but results.
func (c *Console) messages() stream {
	if c.Dialect.Transcript && !c.JSON {
		return c.stdout
	}
	return c.stderr
}

// Notef says what is happening.
func (c *Console) Notef(format string, args ...any) {
	c.Note(c.message(Plain, c.Dialect.Note, advice.Textf(format, args...)))
}

// Note is Notef for a view.
func (c *Console) Note(view View) { c.say(c.emit, c.messages, view) }

// Detailf is Notef under --verbose.
func (c *Console) Detailf(format string, args ...any) {
	if c.Verbose {
		c.Notef(format, args...)
	}
}

// Complain puts a view on stderr, whatever the dialect.
func (c *Console) Complain(view View) { c.say(c.emit, c.errors, view) }

// Trace writes a line to stderr, whatever the mode.
func (c *Console) Trace(line string) {
	c.say(c.write, c.errors, Func(func(p *Page) { p.Linef("trace: %s", line) }))
}

func (c *Console) errors() stream { return c.stderr }

func (c *Console) say(output func(stream, []byte), to func() stream, view View) {
	c.mu.Lock()
	defer c.mu.Unlock()
	output(to(), c.render(to(), view))
}

// Warnf says what the user should know though the command goes on.
func (c *Console) Warnf(format string, args ...any) { c.warn(c.emit, advice.Textf(format, args...)) }

// Alertf is Warnf for what must be seen even under --quiet.
func (c *Console) Alertf(format string, args ...any) { c.warn(c.write, advice.Textf(format, args...)) }

func (c *Console) warn(output func(stream, []byte), text advice.Text) {
	text = c.Dialect.Respell(text)
	c.mu.Lock()
	defer c.mu.Unlock()
	if complete(text, c.Complete); c.replanning && slices.Contains(c.document.Warnings, text.String()) {
		return
	}
	c.document.Warnings = append(c.document.Warnings, text.String())
	output(c.messages(), c.render(c.messages(), c.message(Caution, c.Dialect.Warning, text)))
}

func (c *Console) message(style Style, label string, text advice.Text) Func {
	return func(p *Page) {
		p.Terminal = p.Terminal && !c.Dialect.Transcript
		p.Labelledf(style, label, "%s", text)
	}
}

// complete completes the commands of a text in place.
func complete(text advice.Text, with func(advice.Command) advice.Command) {
	for i, part := range text {
		if with != nil && part.Command.Name != "" {
			text[i].Command = with(part.Command).Spelled()
		}
	}
}
