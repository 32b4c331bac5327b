// Package rescue keeps the keys that would otherwise be lost: it saves them to a file before
// they are overwritten or deleted, or copies them back from a replica.
package rescue

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Copy is a copy of a key that is about to be overwritten or deleted.
type Copy struct {
	Holder   cluster.Address
	Database int
	Key      string
	Payload  string // of DUMP
}

// File keeps copies as commands for redis-cli. Each restores one under the name
// rcm-rescued:N:KEY, so that running the file overwrites nothing. It is safe for concurrent use.
type File struct {
	dir   string
	alert func(message string)

	mu       sync.Mutex
	path     string // empty until there is a copy
	count    int
	database int
}

// NewFile returns a file that is created, with an alert, only once there is a copy to save.
// Without a dir, it is in the working directory or else the temporary one.
func NewFile(dir string, alert func(message string)) *File { return &File{dir: dir, alert: alert} }

// Path is empty if nothing was saved.
func (f *File) Path() string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.path
}

// Save returns once the copies are on disk.
func (f *File) Save(what string, copies []Copy) error {
	if len(copies) == 0 {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	isFirst := f.path == ""
	if err := f.append(copies); err != nil {
		return fmt.Errorf("cannot save the copy of a key that %s holds, so it was left there: %w", copies[0].Holder, err)
	}
	if isFirst {
		f.alert(fmt.Sprintf("%s are saved in %s", what, f.path))
	}
	return nil
}

func (f *File) append(copies []Copy) error {
	file, err := f.open()
	if err != nil {
		return err
	}
	var text strings.Builder
	for _, saved := range copies {
		if saved.Database != f.database {
			fmt.Fprintf(&text, "SELECT %d\n", saved.Database)
		}
		f.count, f.database = f.count+1, saved.Database
		fmt.Fprintf(&text, "RESTORE %s 0 %s\n", quote(fmt.Sprintf("rcm-rescued:%d:%s", f.count, saved.Key)), quote(saved.Payload))
	}
	if _, err = file.WriteString(text.String()); err != nil {
		f.database = -1 // a SELECT may be missing, so the next line gets one
	}
	return errors.Join(err, file.Sync(), file.Close())
}

func (f *File) open() (*os.File, error) {
	if f.path != "" {
		return os.OpenFile(f.path, os.O_WRONLY|os.O_APPEND, 0)
	}
	name := "rcm-rescued-" + time.Now().UTC().Format("20060102-150405") + "-*.txt"
	file, err := os.CreateTemp(cmp.Or(f.dir, "."), name)
	if err != nil && f.dir == "" {
		file, err = os.CreateTemp("", name)
	}
	if err != nil {
		return nil, err
	}
	if f.path, err = filepath.Abs(file.Name()); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

// quote writes bytes as redis-cli reads them.
func quote(bytes string) string {
	quoted := []byte{'"'}
	for _, b := range []byte(bytes) {
		if b < ' ' || b > '~' || b == '"' || b == '\\' {
			quoted = fmt.Appendf(quoted, `\x%02x`, b)
		} else {
			quoted = append(quoted, b)
		}
	}
	return string(append(quoted, '"'))
}
