package testbed

import (
	"syscall"
	"time"
)

// sleepUntil avoids Go's timers, which on an idle process round up to whole
// milliseconds and would nearly double a short delay.
func sleepUntil(due time.Time) {
	for left := time.Until(due); left > 0; left = time.Until(due) {
		duration := syscall.NsecToTimespec(int64(left))
		_ = syscall.Nanosleep(&duration, nil) // after a signal, the loop sleeps on
	}
}
