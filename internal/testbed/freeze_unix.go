//go:build unix

package testbed

import "syscall"

// Freeze stops the server's process. Its port stays open and answers nothing.
func (s *Server) Freeze() { Must(s.t, s.process.Process.Signal(syscall.SIGSTOP)) }

// Thaw lets a frozen server go on.
func (s *Server) Thaw() { Must(s.t, s.process.Process.Signal(syscall.SIGCONT)) }
