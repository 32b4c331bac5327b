package e2e

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/creack/pty"
	"golang.org/x/sys/unix"

	"github.com/rcm-cli/rcm/internal/testbed"
)

const (
	keyEnter = "\r"
	keyDown  = "\x1b[B"
	keyCtrlC = "\x03"
)

var escapeSequence = regexp.MustCompile(`\x1b(\[[0-9;?]*[A-Za-z]|[78])`)

// terminal is rcm at an 80-column pseudo-terminal.
type terminal struct {
	*process
	keyboard, device *os.File
	closed           chan struct{}

	mu     sync.Mutex
	screen string // all that was written, escape sequences too
	seen   int    // how much of the plain text expect has passed
}

func atTerminal(t *testing.T, args ...string) *terminal {
	t.Helper()
	return command(t, args...).atTerminal()
}

func (p *process) atTerminal() *terminal {
	p.t.Helper()
	keyboard, device, err := pty.Open()
	testbed.Must(p.t, err)
	p.t.Cleanup(func() { _, _ = keyboard.Close(), device.Close() })
	testbed.Must(p.t, pty.Setsize(keyboard, &pty.Winsize{Rows: 24, Cols: 80}))
	p.Stdin, p.Stdout, p.Stderr = device, device, device
	p.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Setctty: true}
	term := &terminal{process: p.env("TERM=xterm").start(), keyboard: keyboard, device: device, closed: make(chan struct{})}
	go term.display()
	return term
}

// display records the output, and answers survey's questions about the cursor.
func (term *terminal) display() {
	defer close(term.closed)
	const whereIsTheCursor = "\x1b[6n"
	answered := 0
	for buffer := make([]byte, 4096); ; {
		n, err := term.keyboard.Read(buffer)
		if err != nil {
			return
		}
		term.mu.Lock()
		term.screen += string(buffer[:n])
		for ; answered < strings.Count(term.screen, whereIsTheCursor); answered++ {
			_, _ = term.keyboard.WriteString([]string{"\x1b[24;80R", "\x1b[10;1R"}[answered%2])
		}
		term.mu.Unlock()
	}
}

func (term *terminal) text() string {
	term.mu.Lock()
	defer term.mu.Unlock()
	return strings.ReplaceAll(escapeSequence.ReplaceAllString(term.screen, ""), "\r", "")
}

// expect waits for a text that comes after the last one expected.
func (term *terminal) expect(text string) *terminal {
	term.t.Helper()
	testbed.Eventually(term.t, func() error {
		at := strings.Index(term.text()[term.seen:], text)
		if at < 0 {
			return fmt.Errorf("no %q on the screen:\n%s", text, term.text())
		}
		term.seen += at + len(text)
		return nil
	})
	return term
}

// answer waits until a line prompt has measured the screen, which would swallow
// earlier keys, and then types.
func (term *terminal) answer(prompt, keys string) *terminal {
	term.t.Helper()
	term.expect(prompt)
	testbed.Eventually(term.t, func() error {
		term.mu.Lock()
		defer term.mu.Unlock()
		if after := term.screen[strings.LastIndex(term.screen, prompt):]; strings.Count(after, "\x1b[6n") < 2 {
			return fmt.Errorf("the prompt %q is not reading: %q", prompt, after)
		}
		// It drops whatever it reads together with the last answer.
		input := []unix.PollFd{{Fd: int32(term.device.Fd()), Events: unix.POLLIN}}
		if unread, err := unix.Poll(input, 0); err != nil || unread > 0 {
			return fmt.Errorf("the prompt %q has not read where the cursor is (%v)", prompt, err) //nolint:errorlint // it may be nil
		}
		return nil
	})
	return term.press(keys)
}

func (term *terminal) press(keys string) *terminal {
	term.t.Helper()
	_, err := term.keyboard.WriteString(keys)
	testbed.Must(term.t, err)
	return term
}

// wait returns the whole screen, without escape sequences, as stdout.
func (term *terminal) wait() result {
	term.t.Helper()
	r := term.process.wait()
	testbed.Must(term.t, term.device.Close())
	<-term.closed
	r.stdout = term.text()
	return r
}
