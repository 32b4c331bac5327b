// Package profile reads and edits the file of saved connections. It checks the file's
// structure. Each value is checked later, as the flag of the same name is.
package profile

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"unicode/utf8"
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
