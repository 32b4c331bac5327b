// Package shell runs a command line that the user has given.
package shell

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"time"
)

const (
	keptOutput = 2000
	// After its time is up, a command gets this long to end before it is killed.
	killAfter = 2 * time.Second
)

// Run runs a command without input or terminal, and returns the end of its output. Ctrl-C does
// not reach a process that the command leaves running, such as a server. If rcm is killed the
// command goes on, and [Running] then finds it by its name.
func Run(ctx context.Context, name, line string, timeout time.Duration, env ...string) (output string, err error) {
	// The output goes to a file. A server that the command starts would keep a pipe open.
	log, err := os.CreateTemp("", "rcm-exec-")
	if err != nil {
		return "", err
	}
	defer os.Remove(log.Name())
	defer log.Close()

	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	cmd, release, err := command(ctx, name, line)
	if err != nil {
		return "", err
	}
	defer release()
	cmd.Env, cmd.Stdout, cmd.Stderr, cmd.WaitDelay = append(os.Environ(), env...), log, log, killAfter
	if err = cmd.Run(); err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded) {
		err = timedOut(timeout)
		killRest(cmd)
	}
	return tail(log), err
}

func timedOut(timeout time.Duration) error {
	return fmt.Errorf("it did not end within %v, and was stopped", timeout)
}

func tail(file *os.File) string {
	info, err := file.Stat()
	if err != nil {
		return ""
	}
	text, _ := io.ReadAll(io.NewSectionReader(file, max(0, info.Size()-keptOutput), keptOutput)) // a part is better than none
	return strings.TrimSpace(string(text))
}

const maxOutput = 64 << 10

// Output returns what a command prints, and the start of its stderr. Neither is written
// to disk. The command has no input and no terminal, and runs in dir unless that is empty.
func Output(ctx context.Context, line, dir string, timeout time.Duration) (stdout []byte, stderr string, err error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	out, complaints := &capped{full: cancel}, &capped{full: func() {}}
	cmd := detached(ctx, line)
	cmd.Dir, cmd.Stdout, cmd.Stderr, cmd.WaitDelay = dir, out, complaints, killAfter
	err = cmd.Run()
	if ctx.Err() != nil {
		killRest(cmd)
	}
	switch {
	case len(out.text) > maxOutput:
		return nil, "", fmt.Errorf("it printed more than %d KiB", maxOutput>>10)
	case errors.Is(err, exec.ErrWaitDelay): // it succeeded, and a child such as gpg-agent keeps the pipes open
		err = nil
	case err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded):
		err = timedOut(timeout)
	}
	stderr = string(complaints.text)
	if len(stderr) > keptOutput { // cut between words, since a caller cannot mask half of a secret
		stderr = stderr[:strings.LastIndexAny(stderr[:keptOutput], " \n")+1]
	}
	return out.text, strings.TrimSpace(stderr), err
}

type capped struct {
	text []byte
	full func()
}

func (c *capped) Write(text []byte) (int, error) {
	if len(c.text) <= maxOutput {
		c.text = append(c.text, text...)
	} else {
		c.full()
	}
	return len(text), nil
}
