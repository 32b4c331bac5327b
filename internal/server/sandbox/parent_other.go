//go:build !linux

package sandbox

import "os/exec"

// tieToParent does nothing: only Linux can end a child with its parent.
func tieToParent(*exec.Cmd) {}

// holdForks does nothing: here package net takes the same lock, so it could deadlock.
func holdForks() (release func()) { return func() {} }
