//go:build !unix

package sandbox

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"
)

var errNeedsUnix = errors.New("a sandbox needs Linux, macOS or WSL, because the servers do")

func tryLock(*os.File) bool                { return false }
func detach(*exec.Cmd, *os.File)           {}
func killGroup(int) error                  { return errNeedsUnix }
func checkOwner(string, fs.FileInfo) error { return errNeedsUnix }
