//go:build !linux

package sandbox

import "os/exec"

// tieToParent does nothing: only Linux can end a child with its parent.
func tieToParent(*exec.Cmd) {}

// holdForks does nothing: outside Linux, package net takes syscall.ForkLock itself, which could deadlock.
func holdForks() (release func()) { return func() {} }
