//go:build unix

package textfile

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func newPipe(t *testing.T) (path string) {
	t.Helper()
	path = filepath.Join(t.TempDir(), "pipe")
	if err := syscall.Mkfifo(path, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestAPipeIsReadUpToTheLimit(t *testing.T) {
	path := newPipe(t)
	go func() { _ = os.WriteFile(path, []byte("secret"), 0o600) }()
	if text, err := Read(t.Context(), path, 6); err != nil || string(text) != "secret" {
		t.Errorf("got %q, %v", text, err)
	}
}

func TestAnEndlessDeviceIsRefused(t *testing.T) {
	if _, err := Read(t.Context(), "/dev/zero", 64<<10); err == nil || !strings.Contains(err.Error(), "/dev/zero is larger than 64 KiB") {
		t.Errorf("got %v", err)
	}
}

func TestASilentPipeIsAbandoned(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Read(ctx, newPipe(t), 1); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}
