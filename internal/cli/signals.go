package cli

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/rcm-cli/rcm/internal/cli/console"
)

// interruptible returns a context that the first signal ends, so that work
// stops at the next safe point. A second signal ends the process.
func (a *app) interruptible(stderr io.Writer) (ctx context.Context, stop func()) {
	// A reader that goes away, as head does, must not end a move half-way.
	signal.Ignore(syscall.SIGPIPE)
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	if !signal.Ignored(syscall.SIGHUP) { // nohup has the last word
		signal.Notify(signals, syscall.SIGHUP)
	}

	ctx, cancel := context.WithCancelCause(context.Background())
	go func() {
		if _, ok := <-signals; !ok {
			return
		}
		cancel(console.ErrInterrupted)
		// Most commands stop too soon to need a word about it.
		notice := time.AfterFunc(300*time.Millisecond, func() {
			a.console.Notef("Stopping at the next safe point. Interrupt again to stop at once.")
		})
		defer notice.Stop()
		// timeout(1) signals both its child and the process group, which is one request.
		const sameRequest = 50 * time.Millisecond
		first := time.Now()
		for range signals {
			if time.Since(first) < sameRequest {
				continue
			}
			fmt.Fprintln(stderr, "\nrcm: stopped at once; run the command again to finish what is half done")
			os.Exit(a.exitCode(exitInterrupted))
		}
	}()
	return ctx, func() {
		signal.Stop(signals)
		close(signals)
		cancel(nil)
	}
}
