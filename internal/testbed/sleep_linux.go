package testbed

import (
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// sleepUntil waits on a timerfd. Go's timers round up to whole milliseconds on
// an idle process, and nanosleep holds one of the few threads that run Go code,
// so that delays on many links would queue up behind each other.
func sleepUntil(due time.Time) {
	defer func() { time.Sleep(time.Until(due)) }() // in case the timer fails
	left := time.Until(due)
	if left <= 0 {
		return
	}
	fd, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	if err != nil {
		return
	}
	timer := os.NewFile(uintptr(fd), "timer")
	defer timer.Close()
	if unix.TimerfdSettime(fd, 0, &unix.ItimerSpec{Value: unix.NsecToTimespec(int64(left))}, nil) == nil {
		var expirations [8]byte
		_, _ = timer.Read(expirations[:])
	}
}
