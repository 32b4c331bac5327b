package console

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"os"
	"regexp"
	"slices"
	"strings"
	"time"

	"golang.org/x/term"
)

const (
	// The alternate screen, without a cursor, and with long lines cut instead of wrapped.
	enterScreen = "\x1b[?1049h\x1b[?25l\x1b[?7l"
	leaveScreen = "\x1b[?7h\x1b[?25h\x1b[?1049l"
	cursorHome  = "\x1b[H"
	eraseLine   = "\x1b[2K"

	defaultHeight = 24
	// Asking for the size works on every system, which SIGWINCH does not.
	resizeInterval = 100 * time.Millisecond
)

// keystroke matches an escape sequence, or else one character.
var keystroke = regexp.MustCompile(`(?s)\x1b[\[O][0-9;]*[A-Za-z~]|.`)

// ScreenView is a view that can fill a terminal.
type ScreenView interface {
	View
	Frame(*Page) Frame
}

// Frame is the lines of a screen, as [Page.Lines] returns them.
type Frame struct {
	Notes      []string // above the table; cut short if they would crowd it out
	Head, Foot string   // of the table
	Rows       []string // these scroll
}

// HasScreen reports whether [Console.FullScreen] can be used.
func (c *Console) HasScreen() bool { return c.isLive(c.stdout) && !c.JSON && !c.Quiet }

// FullScreen shows the latest of the views until the user quits or ctx ends, and leaves the
// terminal as it was. The views are made on another goroutine, so that keys work at once.
func (c *Console) FullScreen(ctx context.Context, views iter.Seq[ScreenView]) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	var keys <-chan string
	if in := c.keyboard(); in != nil {
		state, err := term.MakeRaw(int(in.Fd()))
		if err != nil {
			return fmt.Errorf("cannot read keys from the terminal: %w", err)
		}
		defer term.Restore(int(in.Fd()), state) //nolint:errcheck // nothing more can be done for the terminal
		keys = inBackground(ctx, keystrokes(in))
	}
	c.Print(enterScreen)
	defer c.Print(leaveScreen)

	var s screen
	updates, resizes := inBackground(ctx, views), time.Tick(resizeInterval)
	for {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case s.view = <-updates:
		case <-resizes:
			if c.screenSize() == s.size {
				continue
			}
		case key := <-keys:
			switch key {
			case "q", "Q":
				return nil
			case "\x03": // in raw mode, Ctrl-C sends no signal
				return ErrInterrupted
			}
			s.scroll(key)
		}
		s.size = c.screenSize()
		c.Print(s.draw(c.page(stream{width: s.size.width})))
	}
}

type screenSize struct{ width, height int }

func (c *Console) screenSize() screenSize {
	out, _ := c.stdout.Writer.(*os.File)
	width, height, _ := term.GetSize(int(out.Fd()))
	return screenSize{cmp.Or(max(width, 0), defaultWidth), cmp.Or(max(height, 0), defaultHeight)}
}

// inBackground sends the items to a channel, which is never closed, until ctx ends.
func inBackground[Item any](ctx context.Context, items iter.Seq[Item]) <-chan Item {
	channel := make(chan Item)
	go func() {
		for item := range items {
			select {
			case channel <- item:
			case <-ctx.Done():
				return
			}
		}
	}()
	return channel
}

func keystrokes(in *os.File) iter.Seq[string] {
	return func(yield func(string) bool) {
		for buffer := make([]byte, 256); ; {
			n, err := in.Read(buffer)
			if err != nil {
				return
			}
			for _, key := range keystroke.FindAllString(string(buffer[:n]), -1) {
				if !yield(key) {
					return
				}
			}
		}
	}
}

// screen is a window on the rows of a view.
type screen struct {
	view        ScreenView
	size        screenSize
	first, room int // the first row that shows, and how many do
}

func (s *screen) scroll(key string) {
	switch key {
	case "j", "\x1b[B", "\x1bOB":
		s.first++
	case "k", "\x1b[A", "\x1bOA":
		s.first--
	case " ", "\x1b[6~":
		s.first += s.room
	case "b", "\x1b[5~":
		s.first -= s.room
	}
}

// draw overwrites each line of the terminal, which does not flicker as clearing it would.
func (s *screen) draw(p *Page) string {
	lines := make([]string, s.size.height)
	if s.view != nil {
		copy(lines, s.window(p, s.view.Frame(p)))
	}
	for i, line := range lines {
		lines[i] = eraseLine + strings.TrimSuffix(line, "\n")
	}
	return cursorHome + strings.Join(lines, "\r\n")
}

func (s *screen) window(p *Page, f Frame) []string {
	faint := func(format string, args ...any) []string {
		return p.Lines(func(p *Page) { p.Styledf(Faint, format, args...) })
	}
	const fixed = 3 // the table's head and foot, and the help
	free := s.size.height - fixed
	if most := max(free-len(f.Rows), free/3, 0); len(f.Notes) > most {
		hidden := len(f.Notes) - most + 1
		if f.Notes = f.Notes[:most]; most > 1 {
			f.Notes = append(f.Notes[:most-1], faint("(%d more lines do not fit)", hidden)...)
		}
	}
	s.room = min(max(free-len(f.Notes), 1), len(f.Rows))
	s.first = max(min(s.first, len(f.Rows)-s.room), 0)
	help := faint("q quits")
	if s.room < len(f.Rows) {
		help = faint("%d-%d of %d; arrows and space scroll, q quits", s.first+1, s.first+s.room, len(f.Rows))
	}
	return slices.Concat(f.Notes, []string{f.Head}, f.Rows[s.first:s.first+s.room], []string{f.Foot}, help)
}
