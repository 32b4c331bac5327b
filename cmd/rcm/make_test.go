//go:build unix

package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

// fakeGo stands in for a build, which takes long: its binary holds the flags that it was given.
const fakeGo = `#!/bin/sh
flags=$*
while [ $# -gt 0 ] && [ "$1" != -o ]; do shift; done
[ $# = 0 ] || { mkdir -p "${2%/*}" && echo "$flags" >"$2"; }
`

// runMake runs the Makefile in dir, with the home directory "my home" under it. No shell
// sees the arguments, so a tilde reaches make as it does from sh or zsh.
func runMake(t *testing.T, dir string, args ...string) {
	t.Helper()
	makefile, err := os.ReadFile("../../Makefile")
	testbed.Must(t, err)
	testbed.Must(t, os.WriteFile(filepath.Join(dir, "Makefile"), makefile, 0o600)) //nolint:gosec // the test's own directory
	testbed.Must(t, os.WriteFile(filepath.Join(dir, "go"), []byte(fakeGo), 0o700)) //nolint:gosec // it is a program
	command := exec.CommandContext(t.Context(), "make", args...)
	command.Dir = dir
	command.Env = []string{"PATH=" + dir + ":" + os.Getenv("PATH"), "HOME=" + filepath.Join(dir, "my home")}
	if output, err := command.CombinedOutput(); err != nil {
		t.Fatalf("make %q: %v\n%s", args, err, output)
	}
}

func expectStripped(t *testing.T, path string) {
	t.Helper()
	if flags, err := os.ReadFile(path); err != nil || !strings.Contains(string(flags), "-ldflags -s -w") {
		t.Errorf("want a stripped binary at %s, got %q, %v", path, flags, err)
	}
}

func TestInstallHonoursDESTDIRAndPREFIX(t *testing.T) {
	for want, args := range map[string][]string{
		"stage/usr/local/bin/rcm":       {"DESTDIR=stage"},
		"a stage/opt/bob's  go/bin/rcm": {"DESTDIR=a stage", "PREFIX=/opt/bob's  go"},
		"my home/.local/bin/rcm":        {"PREFIX=~/.local"},
		"my home/bin/rcm":               {"PREFIX=~"},
		"my home/stage/usr/bin/rcm":     {"DESTDIR=~/stage", "PREFIX=/usr"},
	} {
		dir := t.TempDir()
		runMake(t, dir, append(args, "install")...)
		expectStripped(t, filepath.Join(dir, want))
	}
}

func TestTheImageHasAStrippedBinary(t *testing.T) {
	dir := t.TempDir()
	runMake(t, dir, "image", "BUILDER=true", "CA_BUNDLE=Makefile")
	expectStripped(t, filepath.Join(dir, "build/image/rcm"))
}
