// Package profile reads and edits the file of saved connections. It checks the file's
// structure. Each value is checked later, as the flag of the same name is.
package profile

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"time"
	"unicode/utf8"

	"github.com/gofrs/flock"

	"github.com/rcm-cli/rcm/internal/support/phrase"
)

// version is the newest format that this release reads, and the one that it writes.
const version = 1

// Profile is how to reach one cluster. It never holds a password.
type Profile struct {
	Name    string
	Address string

	User                          string
	PasswordFile, PasswordCommand string
	AskPassword                   bool

	TLS, ChainOnly, Insecure         bool
	ServerName                       string
	CAFile, CADir, CertFile, KeyFile string

	ConnectTimeout             string
	IPv6                       bool
	AddressMap, Zones, Weights []Pair

	path  string         // of the file
	lines map[string]int // by key
}

// Pair is an entry of a mapping, such as a host and its zone.
type Pair struct {
	Key, Value string
	line       int
}

type setting struct {
	key    string
	text   *string
	isPath bool
	flag   *bool
	pairs  *[]Pair
}

func (p *Profile) settings() []setting {
	return []setting{
		{key: "address", text: &p.Address},
		{key: "user", text: &p.User},
		{key: "password-file", text: &p.PasswordFile, isPath: true},
		{key: "password-command", text: &p.PasswordCommand},
		{key: "askpass", flag: &p.AskPassword},
		{key: "tls", flag: &p.TLS},
		{key: "sni", text: &p.ServerName},
		{key: "cacert", text: &p.CAFile, isPath: true},
		{key: "cacertdir", text: &p.CADir, isPath: true},
		{key: "cert", text: &p.CertFile, isPath: true},
		{key: "key", text: &p.KeyFile, isPath: true},
		{key: "tls-chain-only", flag: &p.ChainOnly},
		{key: "insecure", flag: &p.Insecure},
		{key: "connect-timeout", text: &p.ConnectTimeout},
		{key: "ipv6", flag: &p.IPv6},
		{key: "address-map", pairs: &p.AddressMap},
		{key: "zones", pairs: &p.Zones},
		{key: "weights", pairs: &p.Weights},
	}
}

// validName leaves the length to [ValidName]: a counted repeat of \pL takes 2 ms to compile, at every start.
var validName = regexp.MustCompile(`^[\pL\d][\pL\d_.-]*$`)

// NameRule is what [ValidName] asks for.
const NameRule = "a profile's name has up to 64 letters, digits, '.', '-' and '_', and starts with a letter or digit"

// ValidName reports whether a profile can have the name.
func ValidName(name string) bool {
	return validName.MatchString(name) && utf8.RuneCountInString(name) <= 64
}

// Dir returns the directory of the profile's file.
func (p Profile) Dir() string { return filepath.Dir(p.path) }

// Blame adds the file, the line and the key to an error about a key's value.
func (p Profile) Blame(key string, err error) error {
	return fmt.Errorf("%s: %w", p.path, errorAt(p.lines[key], "%s: %w", key, err))
}

// BlamePair is [Profile.Blame] for an entry of a mapping.
func (p Profile) BlamePair(pair Pair, err error) error {
	return fmt.Errorf("%s: %w", p.path, errorAt(pair.line, "%w", err))
}

// Anchor makes the profile's paths absolute. Relative ones start at dir, and "~" is the home directory.
func (p *Profile) Anchor(dir string) (err error) {
	for _, s := range p.settings() {
		if s.isPath && *s.text != "" {
			if *s.text, err = absolute(dir, *s.text); err != nil {
				return fmt.Errorf("%s: %w", s.key, err)
			}
		}
	}
	return nil
}

func absolute(dir, path string) (string, error) {
	if rest, ok := strings.CutPrefix(path, "~"); ok && (rest == "" || os.IsPathSeparator(rest[0])) {
		home, err := os.UserHomeDir()
		return filepath.Join(home, rest), err
	}
	if !filepath.IsAbs(path) {
		path = filepath.Join(dir, path)
	}
	return filepath.Abs(path)
}

func errorAt(line int, format string, args ...any) error {
	return fmt.Errorf("line %d: %w", line, fmt.Errorf(format, args...))
}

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
	if _, err := lock.TryLockContext(ctx, 10*time.Millisecond); err != nil {
		return cmp.Or(context.Cause(ctx), err)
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
