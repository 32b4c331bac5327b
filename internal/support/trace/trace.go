// Package trace reports each round trip to a server. It is given the names of commands,
// and never their arguments or replies, so it cannot show a password or a value.
package trace

import (
	"context"
	"fmt"
	"strings"
	"time"
)

// Writer takes one line for each round trip, from any goroutine.
type Writer func(line string)

type key struct{}

// With returns a context whose commands are reported to w.
func With(ctx context.Context, w Writer) context.Context { return context.WithValue(ctx, key{}, w) }

// From returns nil if nothing is traced.
func From(ctx context.Context) Writer {
	w, _ := ctx.Value(key{}).(Writer)
	return w
}

// RoundTrip reports a pipeline that was sent at start. Repeats of a command are counted.
func (w Writer) RoundTrip(node string, start time.Time, commands []string, failures int) {
	var runs []string
	for len(commands) > 0 {
		count := 1
		for count < len(commands) && commands[count] == commands[0] {
			count++
		}
		if runs = append(runs, commands[0]); count > 1 {
			runs[len(runs)-1] += fmt.Sprint(" x", count)
		}
		commands = commands[count:]
	}
	line := fmt.Sprintf("%s %s %.2fms %s", start.Format("15:04:05.000"), node, time.Since(start).Seconds()*1000, strings.Join(runs, ", "))
	if failures > 0 {
		line += fmt.Sprintf(" (%d failed)", failures)
	}
	w(line)
}
