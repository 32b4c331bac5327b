//go:build unix

package console

import (
	"io"
	"os"

	"golang.org/x/sys/unix"
)

// readerGone reports, without writing, whether the other end of a pipe has been closed.
func readerGone(w io.Writer) bool {
	file, ok := w.(*os.File)
	if !ok {
		return false
	}
	fds := []unix.PollFd{{Fd: int32(file.Fd()), Events: unix.POLLOUT}}
	_, err := unix.Poll(fds, 0)
	return err == nil && fds[0].Revents&(unix.POLLERR|unix.POLLHUP) != 0
}
