package profile

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/gofrs/flock"

	"github.com/rcm-cli/rcm/internal/support/phrase"
)

const (
	maxFileSize = 1 << 20
	maxLinks    = 40
	lockTimeout = 10 * time.Second
)

// Path returns the absolute path of the file. named is the value of RCM_PROFILES.
func Path(named string) (string, error) {
	if named != "" {
		return absolute("", named)
	}
	dir, err := os.UserConfigDir()
	if err != nil {
		return "", fmt.Errorf("cannot find the profiles, since %w; name their file with RCM_PROFILES", err)
	}
	return filepath.Join(dir, "rcm", "profiles.yaml"), nil
}

// Read returns a file without profiles if nothing is at the path.
func Read(path string) (*File, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0) // opening a pipe would block
	if errors.Is(err, fs.ErrNotExist) {
		return parse(path, nil)
	} else if err != nil {
		return nil, err
	}
	defer file.Close()
	switch info, err := file.Stat(); {
	case err != nil:
		return nil, err
	case !info.Mode().IsRegular():
		return nil, fmt.Errorf("%s is not a regular file; RCM_PROFILES names the file of profiles", path)
	case info.Size() > maxFileSize:
		return nil, fmt.Errorf("%s is larger than %s, the limit for this kind of file", path, phrase.Bytes(maxFileSize))
	default:
		if err := requirePrivate(path, info); err != nil {
			return nil, err
		}
	}
	raw, err := io.ReadAll(io.LimitReader(file, maxFileSize))
	if err != nil {
		return nil, err
	}
	return parse(path, raw)
}

// Update replaces the file atomically with what edit makes of it. Other updates wait.
func Update(ctx context.Context, path string, edit func(*File) (*File, error)) error {
	target, err := followLinks(path)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(target), 0o700); err != nil {
		return err
	}
	// The file itself is replaced, so it cannot carry the lock.
	lock := flock.New(target + ".lock")
	ctx, cancel := context.WithTimeoutCause(ctx, lockTimeout, fmt.Errorf("another process has held %s for %v", lock.Path(), lockTimeout))
	defer cancel()
	if _, err := lock.TryLockContext(ctx, 10*time.Millisecond); ctx.Err() != nil && err != nil {
		return context.Cause(ctx)
	} else if err != nil {
		return err
	}
	defer lock.Close()

	file, err := Read(path)
	if err == nil {
		file, err = edit(file)
	}
	if err != nil {
		return err
	}
	return replace(target, file.bytes())
}

// followLinks also follows a link to a file that does not exist yet.
func followLinks(path string) (string, error) {
	for range maxLinks {
		target, err := filepath.EvalSymlinks(path)
		if !errors.Is(err, fs.ErrNotExist) {
			return target, err
		}
		link, notLink := os.Readlink(path)
		dir, missing := filepath.EvalSymlinks(filepath.Dir(path))
		if isLink := notLink == nil && missing == nil; !isLink {
			return path, nil
		}
		if path = link; !filepath.IsAbs(link) {
			path = filepath.Join(dir, link)
		}
	}
	return "", fmt.Errorf("%s: too many symbolic links", path)
}

func replace(path string, content []byte) error {
	if len(content) > maxFileSize {
		return fmt.Errorf("%s would be larger than %s, the limit for this kind of file", path, phrase.Bytes(maxFileSize))
	}
	staged, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+"-") // with mode 0600
	if err != nil {
		return err
	}
	defer os.Remove(staged.Name())
	_, err = staged.Write(content)
	if err := errors.Join(err, staged.Sync(), staged.Close()); err != nil {
		return err
	}
	return os.Rename(staged.Name(), path)
}
