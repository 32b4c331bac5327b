//go:build !unix

package console

import "io"

// readerGone cannot tell on this system, where the next write fails instead.
func readerGone(io.Writer) bool { return false }
