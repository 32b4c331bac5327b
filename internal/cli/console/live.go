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
	"sync"
	"time"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/term"

	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
)

const (
	plainInterval = 5 * time.Second
	liveInterval  = 100 * time.Millisecond
	// After this long without progress, the time left is no longer estimated.
	stalledAfter = 3 * time.Second
)

// Progress shows a long job: as a bar on a terminal, and elsewhere as a plain line every few seconds.
type Progress struct {
	// Stop takes the bar away. It may be called more than once.
	Stop  func()
	start time.Time

	mu          sync.Mutex
	done, total int64
	status      string
	advanced    time.Time
}

// StartProgress begins to show a job. Call Stop before asking a question or showing the result.
func (c *Console) StartProgress() *Progress {
	p := &Progress{start: time.Now(), Stop: func() {}}
	switch {
	case c.Quiet:
	case c.isLive(c.messages()):
		p.Stop = sync.OnceFunc(c.showBar(p))
	default:
		p.Stop = sync.OnceFunc(poll.Every(plainInterval, func() {
			if _, text := p.read(); text != "" {
				c.Notef("%s", text)
			}
		}))
	}
	return p
}

// Set says how far the job is. The status should stay under 50 characters; the
// time left is added to it. A total of 0 means that it is not known.
func (p *Progress) Set(done, total int64, status string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if done != p.done {
		p.advanced = time.Now()
	}
	p.done, p.total, p.status = done, total, status
}

// Rate returns count per second of the job's time so far.
func (p *Progress) Rate(count int64) int64 {
	return int64(float64(count) / max(time.Since(p.start).Seconds(), 0.001))
}

func (p *Progress) read() (fraction float64, text string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.done <= 0 || p.total <= 0 {
		return 0, phrase.Escape(p.status)
	}
	fraction = min(float64(p.done)/float64(p.total), 1)
	if time.Since(p.advanced) > stalledAfter {
		return fraction, phrase.Escape(p.status) + ", waiting"
	}
	left := time.Duration(float64(time.Since(p.start)) * (1 - fraction) / fraction)
	return fraction, fmt.Sprintf("%s, %v left", phrase.Escape(p.status), left.Round(time.Second))
}

func (c *Console) showBar(p *Progress) (stop func()) {
	const steps, barWidth = 1000, 18
	container := mpb.New(mpb.WithOutput(c.messages().Writer), mpb.WithRefreshRate(liveInterval))
	// With a total of 0 the bar never completes by itself, which would end it early.
	bar := container.New(0, mpb.BarStyle(), mpb.BarWidth(barWidth), mpb.BarFillerTrim(),
		mpb.AppendDecorators(decor.Any(func(decor.Statistics) string {
			_, text := p.read()
			return " " + strings.TrimSpace(text)
		})))
	bar.SetTotal(steps, false)
	c.mu.Lock()
	c.live = container
	c.mu.Unlock()
	stopUpdates := poll.Every(liveInterval, func() {
		fraction, _ := p.read()
		bar.SetCurrent(int64(fraction * steps))
	})
	return func() {
		stopUpdates()
		// Writers wait for the bar to go, since a closed container drops their text.
		c.mu.Lock()
		defer c.mu.Unlock()
		bar.Abort(true)
		container.Wait()
		c.live = nil
	}
}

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
	out, _ := c.stdout.Writer.(*os.File) // HasScreen has found it to be a terminal
	updates, resizes := inBackground(ctx, views), time.Tick(resizeInterval)
	for {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case s.view = <-updates:
		case <-resizes:
			if sizeOf(out) == s.size {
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
		s.size = sizeOf(out)
		c.Print(s.draw(c.page(stream{width: s.size.width})))
	}
}

type screenSize struct{ width, height int }

func sizeOf(terminal *os.File) screenSize {
	width, height, _ := term.GetSize(int(terminal.Fd()))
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
