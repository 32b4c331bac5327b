package testbed

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
)

// Keep appends text to a file in the test's artifact directory, if the test has failed.
// Call it from a cleanup. go test keeps that directory under -artifacts.
func Keep(t testing.TB, name, text string) {
	t.Helper()
	if !t.Failed() {
		return
	}
	file, err := os.OpenFile(filepath.Join(t.ArtifactDir(), name), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	Must(t, err)
	defer file.Close()
	_, err = fmt.Fprintln(file, text)
	Must(t, err)
}
