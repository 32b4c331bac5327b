package shell

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"time"
)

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

// capped drops what comes after it has more than maxOutput bytes.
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
